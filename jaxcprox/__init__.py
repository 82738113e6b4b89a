"""Nonsmooth, nonlinearly constrained optimisation in JAX."""

from . import migration
from .interface.lambda_max import lambda_max
from .interface.minimize import minimize
from .interface.path import path
from .interface.project import project
from .interface.proximal import proximal
from .interface.reporting.failure import SolveError
from .interface.reporting.plots import plot_history, plot_path
from .linalg.sparse.matrix import SparseMatrix
from .losses import LeastSquares, Logistic
from .problem.linear import Linear
from .regularizers import L1, ElasticNet, GroupL2, Nuclear, Regularizer, SparseGroupL2
from .solution import KKT, History, Multipliers, Solution, Stats, Status
from .solvers import PASA, SQPPG, TMAP, DecompositionPG, ExactPenalty, InteriorPoint, ProxNewton
from .solvers.sqp_pg.adaptive_newton import AdaptiveNewton

migration.register_old_names()

__version__ = "0.1.0"

__all__ = [
    "KKT",
    "L1",
    "PASA",
    "SQPPG",
    "TMAP",
    "AdaptiveNewton",
    "DecompositionPG",
    "ElasticNet",
    "ExactPenalty",
    "GroupL2",
    "History",
    "InteriorPoint",
    "LeastSquares",
    "Linear",
    "Logistic",
    "Multipliers",
    "Nuclear",
    "ProxNewton",
    "Regularizer",
    "Solution",
    "SolveError",
    "SparseGroupL2",
    "SparseMatrix",
    "Stats",
    "Status",
    "lambda_max",
    "minimize",
    "path",
    "plot_history",
    "plot_path",
    "project",
    "proximal",
]
