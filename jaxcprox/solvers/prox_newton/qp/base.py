"""What the solvers for a whole QP have in common."""

from typing import Any, ClassVar

from ....linalg.vectors import Scalar
from ...base import Solver


class QPSolver(Solver):
    """It stands in for ProxNewton, and ends each step with iterative refinement."""

    memory: dict[str, Scalar]
    """ProxNewton's own at its start, so that a Solution has one structure on every path."""

    second_order: ClassVar[bool] = True

    def remember(self, state: Any) -> dict[str, Scalar]:
        return self.memory
