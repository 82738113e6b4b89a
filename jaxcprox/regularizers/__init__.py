"""Terms r(x) with a proximal map, or that split into such terms."""

from .base import Regularizer
from .composite import Composite
from .entropy import Entropy
from .group import GroupL2, SparseGroupL2
from .nonconvex import L0, MCP, SCAD
from .nuclear import Nuclear
from .separable import L1, ElasticNet
from .sets import L1Ball, L2Ball, PositiveSemidefinite, Simplex
from .total_variation import TotalVariation

__all__ = [
    "L0",
    "L1",
    "MCP",
    "SCAD",
    "Composite",
    "ElasticNet",
    "Entropy",
    "GroupL2",
    "L1Ball",
    "L2Ball",
    "Nuclear",
    "PositiveSemidefinite",
    "Regularizer",
    "Simplex",
    "SparseGroupL2",
    "TotalVariation",
]
