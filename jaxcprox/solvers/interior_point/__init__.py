"""InteriorPoint, with the parts that only it uses."""

from .solver import InteriorPoint

__all__ = ["InteriorPoint"]
