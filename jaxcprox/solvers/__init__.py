"""A file for each method."""

from .base import Solver
from .prox_newton import ProxNewton
from .tmap import TMAP

__all__ = ["TMAP", "ProxNewton", "Solver"]
