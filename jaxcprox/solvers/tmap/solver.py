"""TMAP: the two-metric adaptive projection method, for ℓ1 and elastic net within bounds.

Hanju Wu and Yue Xie, "On resolution of ℓ1-norm minimization via a two-metric adaptive projection
method". This is Algorithm 3.1, with the safeguard of Algorithm 4.1. Each step has three parts:

1. Partition the coordinates into the active ones, I⁺, and the free ones, I⁻ (`partition.py`).
2. Solve the regularised Newton system (3.1) on I⁻ (`newton.py`).
3. Backtrack along the path x(t), which is a projected Newton step on I⁻ and a proximal gradient
   step on I⁺. If t becomes small, take a proximal gradient step on both.

The paper's ψ = f + h is our f + r. `docs/tmap.md` lists the departures from the paper.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from ...linalg.dense.gram import weighted_gram
from ...linalg.operator import Restriction
from ...linalg.packing import Packing
from ...linalg.tolerances import epsilon
from ...linalg.vectors import Count, Flag, Scalar, Vector, clip, dot, largest, ratio
from ...problem.standard_form import Point, Problem
from ...steps.hessian.curvature import equilibrated_size
from ...steps.line_search import backtrack
from ...steps.merit import objective_noise
from ..base import Iterate, Proposal, Solver, counted
from ..settings import (
    AT_LEAST_ONE,
    FLAG,
    FRACTION,
    NONNEGATIVE,
    POSITIVE,
    SHARE,
    check_range,
)
from .newton import Direction, by_cg, by_factorisation
from .partition import Partition, Separable, limit_entering, partition_at

_MAX_TRIALS = 80
"""For both searches together. At the defaults, the Newton search has the first 20."""
_LEAST_ENTERING_CAP = 4.0
"""However few the samples are, their number does not limit entering coordinates below this."""
_PRECONDITIONER_FLOOR = 1e-6
"""The share of the metric that keeps CG's preconditioner positive where a loss is flat."""
_GOAL_SHARE = 0.1
"""CG need not reduce the error below this share of the one at which the KKT test holds."""


class _State(NamedTuple):
    damping_factor: Scalar
    """The factor on μ. It grows after short steps, and returns to 1 after full ones."""


class _Step(NamedTuple):
    x: Vector
    decrease: Scalar
    """ψ(x) − ψ(x(t))."""
    length: Scalar
    """t. For the safeguard's step it is τ_th·t."""
    trials: Count
    cg_iterations: Count


class TMAP(Solver):
    """For any smooth f with `L1`, `ElasticNet` or no regularizer, and bounds but no other rows.

    The defaults are tuned for speed. `TMAP.paper()` gives the published settings.

    Args:
        margin: ε, within which a coordinate counts as being at zero or at its bound.
        damping: c in μ = c·‖residual‖^δ, the regularisation of the Newton system (3.1).
        damping_power: δ in that formula.
        damping_growth: The factor on c after a search that backtracked more than once. A full
            step divides c by it, down to `damping`. 1 is the paper's.
        cg_tolerance: τ, the relative residual of the Newton system in (3.2).
        tight_cg: Whether CG runs until (3.2) holds. Otherwise it stops when the residual has
            shrunk by min(τ, √error), which is superlinear too.
        sufficient_decrease: σ, the constant of the line search's acceptance test.
        step_shrink: β, the factor on the step length after a rejected trial.
        safeguard: τ_th, the step length at which a proximal gradient step takes over. With 0 and
            `decrease_power=1` the method is Algorithm 3.1.
        decrease_power: η, the power of μ in the acceptance test of Algorithm 4.1.
        scaled: Whether to work in the metric of the Hessian's diagonal, which preconditions CG
            and makes the method independent of units. Otherwise the metric is the identity.
        max_entering: About this many coordinates may leave zero in a step, or `entering_share`
            of the support if that is more. None is no limit.
        entering_share: See `max_entering`.
        max_rounds: With a dense `LeastSquares` or `Logistic` and a small support, the limit on
            factorisations in a step. With 0, CG is always used.
        max_cg_iterations: The limit on Hessian products in a step.
        max_damping_factor: The limit on the factor by which `damping_growth` raises c.
        entering_sample_share: With `LeastSquares` or `Logistic`, the limit of `max_entering` is
            at most this share of the number of samples.
        cg_radius: With any other f, the limit on the Newton step, relative to the size of x. It
            is the length of a step along negative curvature.
    """

    margin: float = 1e-6
    damping: float = 1e-4
    damping_power: float = 0.5
    damping_growth: float = 10.0
    cg_tolerance: float = 0.1
    tight_cg: bool = eqx.field(default=False, static=True)
    sufficient_decrease: float = 1e-4
    step_shrink: float = 0.5
    safeguard: float = 1e-6
    decrease_power: float = 0.9
    scaled: bool = eqx.field(default=True, static=True)
    max_entering: float | None = 100.0
    entering_share: float = 0.5
    max_rounds: int = eqx.field(default=40, static=True)
    max_cg_iterations: int = 1000
    max_damping_factor: float = eqx.field(default=1e8, static=True)
    entering_sample_share: float = eqx.field(default=0.25, static=True)
    cg_radius: float = eqx.field(default=10.0, static=True)

    second_order: ClassVar[bool] = True

    def __check_init__(self) -> None:
        check_range(self, NONNEGATIVE, "margin", "damping", "damping_power", "cg_tolerance")
        check_range(self, NONNEGATIVE, "safeguard", "decrease_power", "max_cg_iterations")
        check_range(self, NONNEGATIVE, "entering_share", "entering_sample_share")
        check_range(self, NONNEGATIVE, "max_entering", "max_rounds", optional=True)
        check_range(self, POSITIVE, "damping_growth", "cg_radius")
        check_range(self, AT_LEAST_ONE, "max_damping_factor")
        check_range(self, SHARE, "sufficient_decrease")
        check_range(self, FRACTION, "step_shrink")
        check_range(self, FLAG, "tight_cg", "scaled", optional=True)

    @classmethod
    def paper(cls, **fields: Any) -> "TMAP":
        """The settings of the paper's experiments, with any of them replaced by `fields`."""
        plain = {"tight_cg": True, "scaled": False, "max_entering": None, "max_rounds": 0}
        algorithm = {"damping_growth": 1.0, "safeguard": 0.0, "decrease_power": 1.0}
        settings: dict[str, Any] = plain | algorithm | fields
        return cls(**settings)

    def objection(self, problem: Problem) -> str | None:
        if not problem.regularizer.elastic:
            return "takes only L1 and ElasticNet as `regularizer`"
        if problem.num_rows:
            return "takes `bounds`, but no `equality`, `inequality` or `linear`"
        return None

    def prepared(self, problem: Problem, shared: bool) -> Problem:
        model = problem.model
        if model is None or not self.max_rounds:
            return problem
        return dataclasses.replace(problem, model=model.reduced(shared))

    def init(self, problem: Problem, previous: Any = None) -> _State:
        return _State(jnp.ones((), problem.lower.dtype))

    def remember(self, state: _State) -> dict[str, Scalar]:
        return {}

    def step(self, problem: Problem, iterate: Iterate, state: _State) -> Proposal:
        point, model = iterate.point, problem.model
        r = Separable(*problem.regularizer.elastic_weights(point.x), problem.lower, problem.upper)
        one = jnp.ones_like(point.gradient_scale)
        hessian = None if model else problem.hessian(point.x, iterate.y, one, point.secant_diagonal)
        metric, objective_scale, margin = self._scales(problem, point, hessian)

        # Part 1: the partition, and μ.
        partition, residual = partition_at(r, point.x, point.gradient, metric, margin)
        if self.max_entering is not None:
            # Columns beyond the number of samples would only make the Hessian singular.
            most = self.entering_sample_share * model.loss.target.size if model else jnp.inf
            most = max(most, _LEAST_ENTERING_CAP)
            partition = limit_entering(partition, self.max_entering, self.entering_share, most)
        coefficient = state.damping_factor * self.damping
        damping = coefficient * (residual / jnp.sqrt(objective_scale)) ** self.damping_power

        # Parts 2 and 3: the Newton step and the line search.
        used = (partition.free | partition.active) & iterate.live
        if hessian:
            step = self._general_step(problem, iterate, partition, damping, hessian)
        elif model and model.normal is not None:
            within = functools.partial(self._quadratic_step, iterate, partition, damping)
            step = model.normal.on_entries(used, within)
        else:
            assert model is not None
            on = lambda part: self._linear_model_step(problem, iterate, partition, damping, part)
            step = model.loss.A.on_columns(used, on)

        # Our addition: adapt c to the step length, as Levenberg and Marquardt's method does.
        factor = jnp.where(step.length < self.step_shrink, self.damping_growth, 1)
        factor = jnp.where(step.length == 1, 1 / self.damping_growth, factor)
        state = _State(jnp.clip(state.damping_factor * factor, 1, self.max_damping_factor))
        work = counted(step.trials, 0, step.cg_iterations, 0, step.cg_iterations)
        return Proposal(step.x, iterate.y, state, step.decrease > objective_noise(point), work)

    def _scales(
        self, problem: Problem, point: Point, hessian: Callable[[Vector], Vector] | None
    ) -> tuple[Vector, Scalar, Vector]:
        """The metric, the scale of f, and ε for each coordinate. The scaling is our addition."""
        one = jnp.ones_like(point.x)
        if not self.scaled:
            return one, one[0], self.margin * one
        scale = jnp.maximum(point.gradient_scale + point.curvature_scale, point.cancellation)
        scale = jnp.where(scale > 0, scale, 1)
        if hessian:
            gradient_scale = jnp.where(point.gradient_scale > 0, point.gradient_scale, scale)
            metric = scale / equilibrated_size(point, hessian, gradient_scale) ** 2
        else:
            curvature = jnp.where(point.curvature > 0, point.curvature, scale / point.size)
            metric = curvature / point.size
        return metric, scale, self.margin * point.size

    def _general_step(
        self,
        problem: Problem,
        iterate: Iterate,
        partition: Partition,
        damping: Scalar,
        hessian: Callable[[Vector], Vector],
    ) -> _Step:
        """Parts 2 and 3 for any f, with Hessian products from automatic differentiation."""
        point, metric = iterate.point, partition.metric
        size = jnp.sqrt(jnp.sum(jnp.where(partition.free, metric * point.size**2, 0)))
        direction = self._cg(iterate, partition, hessian, metric, damping, self.cg_radius * size)
        value = point.objective - problem.regularizer.value(point.x)
        smooth_decrease = lambda x: value - problem.objective(x)
        return self._line_search(iterate, partition, direction, damping, smooth_decrease)

    def _quadratic_step(
        self, iterate: Iterate, partition: Partition, damping: Scalar, packing: Packing, gram: Array
    ) -> _Step:
        """Parts 2 and 3 on a part of the Gram matrix, with no pass over the data."""
        partition, rounds = partition.packed(packing), iterate.budget(self.max_rounds)
        direction = by_factorisation(partition, gram, damping=damping, max_rounds=rounds)

        def smooth_decrease(x: Vector) -> Scalar:
            move = x - partition.x
            return -dot(move, partition.gradient + gram @ move / 2)

        step = self._line_search(iterate, partition, direction, damping, smooth_decrease)
        return step._replace(x=packing.scatter(step.x, iterate.point.x))

    def _linear_model_step(
        self,
        problem: Problem,
        iterate: Iterate,
        partition: Partition,
        damping: Scalar,
        part: Restriction,
    ) -> _Step:
        """Parts 2 and 3 for a loss of Ax, at a cost that follows the columns in `part`."""
        point, model, (A, packing, columns) = iterate.point, problem.model, part
        fit = point.fit
        assert model is not None and fit is not None
        partition = partition.packed(packing)
        loss, diagonal = model.loss, partition.metric
        if columns is not None and self.max_rounds:
            gram = weighted_gram(columns, fit.curvature, loss.fit_intercept)
            direction = by_factorisation(
                partition, gram, damping=damping, max_rounds=iterate.budget(self.max_rounds)
            )
        else:
            if self.scaled and not loss.quadratic:
                hessian_diagonal = A.spread(fit.curvature, loss.fit_intercept)
                diagonal = hessian_diagonal + _PRECONDITIONER_FLOOR * diagonal
            hessian = lambda v: A.rmv(model.hessian_product(fit, A.mv(v)))
            # The loss is convex, so the radius only keeps the step finite.
            radius = jnp.sqrt(largest(point.curvature * point.size)) / epsilon(damping)
            radius = jnp.where(radius > 0, radius, 1 / epsilon(damping))
            direction = self._cg(iterate, partition, hessian, diagonal, damping, radius)

        value = loss.mean(fit.scores)

        def smooth_decrease(x: Vector) -> Scalar:
            return value - loss.mean(loss.shifted(fit.scores + A.mv(x - partition.x)))

        step = self._line_search(iterate, partition, direction, damping, smooth_decrease)
        return step._replace(x=packing.scatter(step.x, point.x))

    def _cg(
        self,
        iterate: Iterate,
        partition: Partition,
        hessian: Callable[[Vector], Vector],
        diagonal: Vector,
        damping: Scalar,
        radius: Scalar,
    ) -> Direction:
        """Solve (3.1) to the accuracy (3.2), or to our forcing term unless `tight_cg`."""
        rtol = jnp.full_like(damping, self.cg_tolerance)
        if not self.tight_cg:
            error = iterate.error
            forcing = jnp.maximum(jnp.sqrt(error), _GOAL_SHARE * ratio(iterate.goal, error))
            rtol = jnp.minimum(rtol, forcing)
        return by_cg(
            partition,
            hessian,
            diagonal,
            damping=damping,
            radius=radius,
            rtol=rtol,
            step_tol=self.cg_tolerance * damping if self.tight_cg else None,
            max_iterations=iterate.budget(self.max_cg_iterations),
        )

    def _line_search(
        self,
        iterate: Iterate,
        partition: Partition,
        direction: Direction,
        damping: Scalar,
        smooth_decrease: Callable[[Vector], Scalar],
    ) -> _Step:
        """The search of Algorithm 4.1. `smooth_decrease` maps a trial point to f(x) − f(trial).

        It accepts t once ψ(x) − ψ(x(t)) ≥ σ·t·((1 − τ)·μ^η·‖p‖² + ‖G_t‖²), up to rounding error.
        Here p is the Newton step on I⁻, and G_t is the gradient map (3.3) on I⁺.
        """
        x, metric, r, free = partition.x, partition.metric, partition.r, partition.free
        p, noise = direction.step, objective_noise(iterate.point)
        newton_term = (1 - self.cg_tolerance) * damping**self.decrease_power * dot(p, metric * p)

        def attempt(length: Scalar, _: Any) -> tuple[tuple[Vector, Scalar], Flag, Scalar]:
            # At τ_th, the search starts again from t near 1, for the proximal gradient step.
            fallback = length <= self.safeguard
            t = jnp.where(fallback, ratio(length, jnp.full_like(length, self.safeguard)), length)
            proximal = partition.active | (free & fallback)
            new = jnp.where(free, clip(x + t * p, partition.low, partition.high), x)
            new = jnp.where(proximal, r.prox(x - t * partition.gradient / metric, t / metric), new)
            moved = jnp.where(proximal, new - x, 0)
            required = jnp.where(fallback, 0, t * newton_term) + dot(moved, metric * moved) / t
            decrease = smooth_decrease(new) + r.decrease(x, new)
            accepted = decrease >= self.sufficient_decrease * required - noise
            return (new, decrease), accepted, jnp.full_like(t, self.step_shrink)

        one = jnp.ones_like(damping)
        limit = iterate.budget(_MAX_TRIALS)
        search = backtrack(attempt, (x, one), one, max_trials=limit, hoist=False)
        new, decrease = search.trial
        new, decrease = jnp.where(search.accepted, new, x), jnp.where(search.accepted, decrease, 0)
        return _Step(new, decrease, search.length, search.trials, direction.iterations)
