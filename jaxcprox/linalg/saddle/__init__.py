"""Symmetric saddle-point systems [[A, Bᵀ], [B, 0]], with a check on every solution.

A may be indefinite, and singular along directions that the right-hand side avoids. B may have
dependent rows.

The system is scaled, and solved approximately: in closed form or by a QP's own factors if it can
be, by a sparse LDLᵀ if its pattern is known, by LU if it is small, and otherwise by MINRES.
Iterative refinement then improves the solution and measures its error.
"""

from .refinement import matrix_bytes, saddle_solver
from .system import PrimalDual, Saddle, joined

__all__ = ["PrimalDual", "Saddle", "joined", "matrix_bytes", "saddle_solver"]
