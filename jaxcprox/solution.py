"""What a solve returns."""

import dataclasses
import enum
from typing import Any, NamedTuple

import jax
from jaxtyping import Array, Bool, Float, Int, PyTree


class Status(enum.IntEnum):
    """How a solve ended. `sol.status` is an integer array: compare it with these."""

    CONVERGED = 0
    """The KKT test holds at `sol.x`."""
    MAX_STEPS = 1
    """The steps ran out."""
    STALLED = 2
    """The solver can make no more progress, and the KKT test does not hold."""
    INFEASIBLE = 3
    """The constraints are violated at `sol.x`, and no small move reduces the violation."""
    UNBOUNDED = 4
    """The objective kept falling along feasible points that diverge."""
    NONFINITE = 5
    """The input, or a function or derivative that no shorter step avoids, is NaN or infinite."""


class Multipliers(NamedTuple):
    """y with 0 ∈ ∇f + ∂r + J_eqᵀ·equality + J_ineqᵀ·inequality + Aᵀ·linear + bounds.

    Each is shaped like what it belongs to. `inequality` is at least 0. `linear` and `bounds` are
    positive at an upper limit and negative at a lower one. A kind of row that the problem lacks
    has None; without bounds, `bounds` is zero.
    """

    equality: PyTree[Array]
    inequality: PyTree[Array]
    linear: Float[Array, " rows"] | None
    bounds: PyTree[Array]


class KKT(NamedTuple):
    """Residuals relative to the problem's local scales. CONVERGED means all are at most `tol`."""

    stationarity: Float[Array, ""]
    feasibility: Float[Array, ""]
    complementarity: Float[Array, ""]


class Stats(NamedTuple):
    """The work done."""

    steps: Int[Array, ""]
    function_evaluations: Int[Array, ""]
    gradient_evaluations: Int[Array, ""]
    constraint_evaluations: Int[Array, ""]
    jacobian_evaluations: Int[Array, ""]
    hessian_products: Int[Array, ""]
    subproblem_iterations: Int[Array, ""]
    cg_iterations: Int[Array, ""]


class History(NamedTuple):
    """Entry k belongs to the point after k steps. Entries beyond `stats.steps` are NaN."""

    objective: Float[Array, " max_steps+1"]
    stationarity: Float[Array, " max_steps+1"]
    feasibility: Float[Array, " max_steps+1"]
    complementarity: Float[Array, " max_steps+1"]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Solution:
    """The result of `minimize`. It is a pytree, so it passes through `jit` and `vmap`.

    After a failure, `x` is the best finite point seen: the feasible one of lowest objective, or
    else the least infeasible. INFEASIBLE and UNBOUNDED return the point that shows the verdict.
    """

    x: PyTree[Array]
    objective: Float[Array, ""]
    """f + r at x."""
    status: Int[Array, ""]
    multipliers: Multipliers
    kkt: KKT
    stats: Stats
    history: History | None
    memory: Any = dataclasses.field(repr=False)
    """Step sizes and scales for a warm start. Its contents are not part of the interface."""

    @property
    def success(self) -> Bool[Array, ""]:
        return self.status == int(Status.CONVERGED)
