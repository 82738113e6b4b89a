"""Convex terms r(x) with a proximal map."""

from .base import Regularizer
from .group import GroupL2, SparseGroupL2
from .nuclear import Nuclear
from .separable import L1, ElasticNet

__all__ = ["L1", "ElasticNet", "GroupL2", "Nuclear", "Regularizer", "SparseGroupL2"]
