"""Seeded families of everyday problems, each with an independent answer to its rounded data."""

from . import fits, programs
from .family import Family

FAMILIES: dict[str, Family] = fits.FAMILIES | programs.FAMILIES

__all__ = ["FAMILIES", "Family"]
