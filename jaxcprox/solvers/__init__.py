"""A folder for each method."""

from .base import Solver
from .decomposition_pg import DecompositionPG
from .exact_penalty import ExactPenalty
from .interior_point import InteriorPoint
from .pasa import PASA
from .prox_newton import ProxNewton
from .sqp_pg import SQPPG
from .tmap import TMAP

__all__ = [
    "PASA",
    "SQPPG",
    "TMAP",
    "DecompositionPG",
    "ExactPenalty",
    "InteriorPoint",
    "ProxNewton",
    "Solver",
]
