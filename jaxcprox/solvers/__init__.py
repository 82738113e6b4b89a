"""A file for each method."""

from .base import Solver
from .prox_newton import ProxNewton

__all__ = ["ProxNewton", "Solver"]
