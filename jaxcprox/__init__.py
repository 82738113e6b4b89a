"""Nonsmooth, nonlinearly constrained optimisation in JAX."""

from .interface.failure import SolveError
from .interface.minimize import minimize
from .problem.linear import Linear
from .regularizers import L1, ElasticNet, GroupL2, Nuclear, Regularizer, SparseGroupL2
from .solution import KKT, History, Multipliers, Solution, Stats, Status
from .solvers import ProxNewton

__version__ = "0.1.0"

__all__ = [
    "KKT",
    "L1",
    "ElasticNet",
    "GroupL2",
    "History",
    "Linear",
    "Multipliers",
    "Nuclear",
    "ProxNewton",
    "Regularizer",
    "Solution",
    "SolveError",
    "SparseGroupL2",
    "Stats",
    "Status",
    "minimize",
]
