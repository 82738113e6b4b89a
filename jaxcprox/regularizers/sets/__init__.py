"""Convex sets, as regularizers that are zero inside and infinite outside."""

from .base import ConvexSet
from .l1_ball import L1Ball
from .l2_ball import L2Ball
from .semidefinite import PositiveSemidefinite
from .simplex import Simplex

__all__ = ["ConvexSet", "L1Ball", "L2Ball", "PositiveSemidefinite", "Simplex"]
