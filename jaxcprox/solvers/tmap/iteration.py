"""The parts of one iteration of Algorithm 4.1, for any way of evaluating f and its Hessian."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from ...linalg import tolerances
from ...linalg.dense.faces import KeptFactor
from ...linalg.vectors import Count, Flag, Scalar, Vector, dot, ratio, total
from ...steps.line_search import backtrack
from ...steps.merit import objective_noise
from ...transforms.trees import select
from ..base import Iterate
from .active_set import Gram, by_factorisation
from .newton import Direction, by_cg
from .partition import Partition

if TYPE_CHECKING:
    from .solver import TMAP

TRACED_NAMES: tuple[str, ...] = "mu", "t", "free", "safeguard"

_MAX_TRIALS = 80
"""For both searches together. At the defaults, the Newton search has the first 20."""
_GOAL_SHARE = 0.1
"""CG need not reduce the error below this share of the one at which the KKT test holds."""


class Step(NamedTuple):
    x: Vector
    decrease: Scalar
    """ψ(x) − ψ(x(t))."""
    damping_factor: Scalar
    """The factor on the next μ. It grows after short steps, and returns to 1 after full ones."""
    trials: Count
    products: Count
    """With the Hessian, by CG."""
    factorisations: Count
    gradients: Count
    """Of the loss, on a working set."""
    trace: dict[str, Array] | None
    """If it is wanted. Of several iterations, it describes the last."""


class Iteration(NamedTuple):
    solver: "TMAP"
    iterate: Iterate
    objective_scale: Scalar
    residual: Scalar
    """That of `partition_at`."""
    damping_factor: Scalar
    cg_block: int = 1
    """The iterations of CG for each test of whether to go on."""

    @property
    def damping(self) -> Scalar:
        """μ."""
        relative = self.residual / jnp.sqrt(self.objective_scale)
        return self.damping_factor * self.solver.damping * relative**self.solver.damping_power

    def damping_for(self, exact: bool) -> Scalar:
        """If the quadratic model is `exact` and factorised, μ is squared: one step solves it."""
        return self.damping * jnp.minimum(self.damping, 1) if exact else self.damping

    def still(self, x: Vector) -> Step:
        """The step that stays at x."""
        zero, none = jnp.zeros_like(self.residual), jnp.zeros((), int)
        blank = dict.fromkeys(TRACED_NAMES, zero) if self.iterate.tracing else None
        return Step(x, zero, self.damping_factor, none, none, none, none, blank)

    def by_factorisation(
        self, partition: Partition, gram: Gram, exact: bool
    ) -> tuple[Direction, KeptFactor | None]:
        damping = self.damping_for(exact)
        rounds = self.iterate.budget(self.solver.max_rounds)
        return by_factorisation(partition, gram, damping=damping, max_rounds=rounds)

    def by_cg(
        self,
        partition: Partition,
        hessian: Callable[[Vector], Vector],
        diagonal: Vector,
        radius: Scalar,
        overshoot_weight: float | None = None,
    ) -> Direction:
        """Solve (3.1) to the accuracy (3.2), or to our forcing term unless `tight_cg`."""
        solver, error, damping = self.solver, self.iterate.error, self.damping
        rtol = jnp.full_like(damping, solver.cg_tolerance)
        if not solver.tight_cg:
            forcing = jnp.maximum(jnp.sqrt(error), _GOAL_SHARE * ratio(self.iterate.goal, error))
            rtol = jnp.minimum(rtol, forcing)
        rtol = jnp.where(self.iterate.exact, tolerances.half_digits(rtol), rtol)
        return by_cg(
            partition,
            hessian,
            diagonal,
            damping=damping,
            radius=radius,
            capped=solver.caps_steps or partition.r.folds is not None,
            rtol=rtol,
            step_tol=solver.cg_tolerance * damping if solver.tight_cg else None,
            max_iterations=self.iterate.budget(solver.max_cg_iterations),
            overshoot_weight=overshoot_weight,
            block=self.cg_block,
        )

    def line_search(
        self,
        partition: Partition,
        direction: Direction,
        smooth_decrease: Callable[[Vector], tuple[Scalar, Any]],
        present: Any = None,
        exact: bool = False,
    ) -> tuple[Step, Any]:
        """The search of Algorithm 4.1.

        It accepts t once ψ(x) − ψ(x(t)) ≥ σ·t·((1 − τ)·μ^η·‖p‖² + ‖G_t‖²), up to rounding error.
        Here p is the Newton step on I⁻, and G_t is the gradient map (3.3) on I⁺.

        `smooth_decrease` maps a trial point to f(x) − f(trial) and any by-product, which at x is
        `present`. The by-product at the end of the step is returned.
        """
        x, metric, r = partition.x, partition.metric, partition.r
        solver, p, noise = self.solver, direction.step, objective_noise(self.iterate.point)
        allowance = noise if solver.allows_rounding else 0
        newton_term = (1 - solver.cg_tolerance) * self.damping_for(exact) ** solver.decrease_power
        newton_term *= dot(p, metric * p)

        def decoded(length: Scalar) -> tuple[Scalar, Flag]:
            """At τ_th, the search starts again from t near 1, for the proximal gradient step."""
            fallback = length <= solver.safeguard
            t = jnp.where(fallback, ratio(length, jnp.full_like(length, solver.safeguard)), length)
            return t, fallback

        def attempt(length: Scalar, _: Any) -> tuple[Any, Flag, Scalar]:
            t, fallback = decoded(length)
            new, proximal = partition.trial(p, t, fallback)
            moved = jnp.where(proximal, new - x, 0)
            required = jnp.where(fallback, 0, t * newton_term) + dot(moved, metric * moved) / t
            decrease, by_product = smooth_decrease(new)
            decrease += r.decrease(x, new)
            accepted = decrease >= solver.sufficient_decrease * required - allowance
            return (new, decrease, by_product), accepted, jnp.full_like(t, solver.step_shrink)

        here, limit = (x, jnp.zeros_like(noise), present), self.iterate.budget(_MAX_TRIALS)
        search = backtrack(attempt, here, jnp.ones_like(noise), max_trials=limit, hoist=False)
        new, decrease, by_product = select(search.accepted, search.trial, here)

        # Our addition: adapt c to the step length, as Levenberg and Marquardt's method does.
        factor = jnp.where(search.length < solver.step_shrink, solver.damping_growth, 1)
        factor = jnp.where(search.length == 1, 1 / solver.damping_growth, factor)
        factor = jnp.clip(self.damping_factor * factor, 1, solver.max_damping_factor)
        counts = search.trials, *direction[1:], jnp.zeros((), int)
        t, fallback = decoded(search.length)
        trace = self.trace(partition, jnp.where(search.accepted, t, 0), fallback)
        return Step(new, decrease, factor, *counts, trace), by_product

    def trace(self, partition: Partition, t: Scalar, safeguard: Flag) -> dict[str, Array] | None:
        if not self.iterate.tracing:
            return None
        values = self.damping, t, total(partition.free.astype(t.dtype)), safeguard.astype(t.dtype)
        return dict(zip(TRACED_NAMES, values, strict=True))
