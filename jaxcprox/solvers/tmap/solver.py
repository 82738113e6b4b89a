"""TMAP: the two-metric adaptive projection method, for ℓ1, elastic net and group norms.

Hanju Wu and Yue Xie, "On resolution of ℓ1-norm minimization via a two-metric adaptive projection
method". This is Algorithm 3.1, with the safeguard of Algorithm 4.1. Each step has three parts:

1. Partition the coordinates into the active ones, I⁺, and the free ones, I⁻ (`partition.py`).
2. Solve the regularised Newton system (3.1) on I⁻ (`newton.py`).
3. Backtrack along the path x(t), which is a projected Newton step on I⁻ and a proximal gradient
   step on I⁺. If t becomes small, take a proximal gradient step on both (`iteration.py`).

The paper's ψ = f + h is our f + r. `docs/tmap.md` lists the departures from the paper.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike

from ...linalg.operator import LinearOperator, Usage
from ...linalg.vectors import Count, Scalar, Vector, norm, some, total
from ...problem.standard_form import Point, Problem
from ...steps.hessian.curvature import equilibration, model_hessian
from ...steps.merit import objective_noise
from ...steps.second_order import second_order_move
from ...transforms.batching import cond_any
from ...transforms.lowering import on_cpu
from ..base import Iterate, Proposal, Solver
from ..settings import (
    AT_LEAST_ONE,
    FLAG,
    FRACTION,
    NONNEGATIVE,
    POSITIVE,
    POSITIVE_COUNT,
    SHARE,
    check_range,
)
from ..work import counted, hessian_work, move_work, summed
from .flat import TRIALS, flat_step
from .iteration import TRACED_NAMES, Iteration, Step
from .partition import Partition, partition_at
from .screening import WorkingSet, screened
from .tall import NewtonMatrix, quadratic_step, tall_step
from .terms import Terms
from .working_set import solved_on

_LEAST_ENTERING_CAP = 4.0
"""However few the samples are, their number does not limit entering coordinates below this."""
_EXACT_DAMPING = 1e-3
"""The factor on μ in an exact step, so that it is below any curvature that the dtype can show."""


class _State(NamedTuple):
    damping_factor: Scalar
    matrix: NewtonMatrix | None
    level: Scalar | None
    """The factor on the weights that `flat.py` has reached."""


class TMAP(Solver):
    """For any smooth f with `L1`, `ElasticNet`, `GroupL2`, `SparseGroupL2` or no regularizer.

    It takes no constraints but bounds, and with groups none at all.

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
        cg_radius: With any other f, the length of a step along negative curvature, relative to
            the size of x.
        max_working_steps: With the loss of a linear model, the limit on iterations on a working
            set within one step. With 1, each is a step of its own.
        caps_steps: Whether `cg_radius` also limits a Newton step where the curvature is positive.
        allows_rounding: Whether the line search's test holds up to the rounding error of f.
        overshoot_weight: With the loss of a linear model and `L1` or `ElasticNet`, CG stops once
            its residual is below this multiple of the error that the projection of its step would
            cause. None is never.
        checks_curvature: Whether to look for negative curvature at the end, and follow it, unless
            the structure shows that the problem is convex.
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
    max_working_steps: int = eqx.field(default=20, static=True)
    caps_steps: bool = eqx.field(default=True, static=True)
    allows_rounding: bool = eqx.field(default=True, static=True)
    overshoot_weight: float | None = 1.0
    checks_curvature: bool = eqx.field(default=True, static=True)

    second_order: ClassVar[bool] = True

    def __check_init__(self) -> None:
        check_range(self, NONNEGATIVE, "margin", "damping", "damping_power", "cg_tolerance")
        check_range(self, NONNEGATIVE, "safeguard", "decrease_power", "max_cg_iterations")
        check_range(self, NONNEGATIVE, "entering_share", "entering_sample_share")
        check_range(self, NONNEGATIVE, "max_entering", "max_rounds", optional=True)
        check_range(self, NONNEGATIVE, "overshoot_weight", optional=True)
        check_range(self, POSITIVE, "damping_growth", "cg_radius")
        check_range(self, AT_LEAST_ONE, "max_damping_factor")
        check_range(self, POSITIVE_COUNT, "max_working_steps")
        check_range(self, SHARE, "sufficient_decrease")
        check_range(self, FRACTION, "step_shrink")
        check_range(self, FLAG, "tight_cg", "scaled", optional=True)
        check_range(self, FLAG, "caps_steps", "allows_rounding", "checks_curvature")

    @classmethod
    def paper(cls, **fields: Any) -> "TMAP":
        """The settings of the paper's experiments, with any of them replaced by `fields`."""
        plain = {"tight_cg": True, "scaled": False, "max_entering": None, "max_rounds": 0}
        algorithm = {"damping_growth": 1.0, "safeguard": 0.0, "decrease_power": 1.0}
        steps = {"max_working_steps": 1, "caps_steps": False, "overshoot_weight": None}
        settings: dict[str, Any] = plain | algorithm | steps | {"checks_curvature": False} | fields
        return cls(**settings)

    @property
    def traced_names(self) -> tuple[str, ...]:
        return TRACED_NAMES

    @property
    def point_names(self) -> tuple[str, ...]:
        return "stopping_measure", "nonzeros", "support_settled"

    def point_trace(
        self, problem: Problem, point: Point, steps: Count, previous: dict[str, Array]
    ) -> dict[str, ArrayLike]:
        """The paper's r(x), the support's size, and the step from which it is unchanged."""
        x = point.x
        residual = x - Terms.of(problem).prox(x - point.gradient, jnp.ones_like(x))
        kept = (steps > 0) & ~some(jnp.sign(x) != jnp.sign(previous["x"]))
        settled = jnp.where(kept, previous["support_settled"], steps.astype(x.dtype))
        values = norm(residual), total((x != 0).astype(x.dtype)), settled
        return dict(zip(self.point_names, values, strict=True))

    def objection(self, problem: Problem) -> str | None:
        if not problem.regularizer.grouped_elastic:
            return "takes only L1, ElasticNet, the group norms, MCP, SCAD and L0 as `regularizer`"
        if problem.bound_rows.size:
            return "takes no `bounds` together with groups"
        if problem.num_rows:
            return "takes `bounds`, but no `equality`, `inequality` or `linear`"
        return None

    def prepared(self, problem: Problem, shared: bool) -> Problem:
        model = problem.model
        if model is None or not self.max_rounds:
            return problem
        return dataclasses.replace(problem, model=model.reduced(shared, self._is_flat(problem)))

    def suits_batches(self, problem: Problem) -> bool:
        return problem.convex_model and self.max_working_steps > 1

    def footprint(self, problem: Problem, own: Problem) -> int:
        if problem.model is None or own.model is None or on_cpu():
            return 0
        usage = Usage.ENTRIES if problem.regularizer.elastic else Usage.GROUPS
        return problem.model.footprint(TRIALS, usage, own.model.has_own_hessian)

    def _is_flat(self, problem: Problem) -> bool:
        in_lockstep = problem.model is not None and problem.model.in_lockstep
        return self.suits_batches(problem) and (in_lockstep or not on_cpu())

    def _is_tall(self, problem: Problem) -> bool:
        """Whether Newton's matrix is worth keeping, be it constant or not."""
        model = problem.model
        reduced = model and (model.normal is not None or model.gram is not None)
        return bool(model and self.max_rounds and (reduced or model.keeps_matrix))

    def _keeps_matrix(self, problem: Problem) -> bool:
        changes = problem.model is not None and problem.model.normal is None
        return changes and self._is_tall(problem) and not self._is_flat(problem)

    def _iterates_within(self, problem: Problem) -> bool:
        """Whether one step holds several iterations."""
        model = problem.model
        # A function has only whole products, so iterations on a working set would save nothing.
        on_columns = model and not (
            self._is_tall(problem) or isinstance(model.loss.A, LinearOperator)
        )
        return self._is_flat(problem) or (bool(on_columns) and self.max_working_steps > 1)

    def may_be_at_saddle(self, problem: Problem) -> bool:
        return self.checks_curvature and not problem.convex

    def init(self, problem: Problem, previous: Any = None) -> _State:
        model, matrix, one = problem.model, None, jnp.ones((), problem.lower.dtype)
        if model and self._keeps_matrix(problem):
            r = problem.regularizer
            matrix = NewtonMatrix.unknown(model, keeps_factor=r.elastic and not r.folded)
        return _State(one, matrix, jnp.inf * one if self._is_flat(problem) else None)

    def remember(self, state: _State) -> dict[str, Scalar]:
        return {}

    def carried(self, state: _State) -> _State | None:
        if state.matrix is None:
            return None
        one = jnp.ones_like(state.damping_factor)
        return _State(
            one, state.matrix._replace(residual=jnp.inf * one, steps=0 * state.matrix.steps), None
        )

    def step(self, problem: Problem, iterate: Iterate, state: _State) -> Proposal:
        checking = iterate.live & iterate.stationary
        step = self._step(problem, iterate._replace(live=iterate.live & ~checking), state)
        if not self.may_be_at_saddle(problem):
            return step

        def checked() -> Proposal:
            move = second_order_move(problem, iterate.point, iterate.y, checking, saddle=True)
            work = summed(step.work, move_work(problem, move))
            return step._replace(x=move.x, state=state, progressed=move.lower, work=work)

        return cond_any(checking, checked, step)

    def _step(self, problem: Problem, iterate: Iterate, state: _State) -> Proposal:
        point, model, (_, matrix, level) = iterate.point, problem.model, state
        one = jnp.ones_like(point.gradient_scale)
        hessian = None if model else model_hessian(problem, point, iterate.y, one)
        metric, objective_scale, margin, probes = self._scales(problem, point, hessian)

        # Part 1: the partition, and μ.
        bound = problem.regularizer.group_max(metric)
        partition, residual = partition_at(
            Terms.of(problem), point.x, point.gradient, bound, margin
        )
        working = self._working_set(problem, partition)
        partition = partition._replace(free=partition.free & working.used)
        factor = jnp.where(iterate.exact, _EXACT_DAMPING, state.damping_factor)
        iteration = Iteration(self, iterate, objective_scale, residual, factor)

        # Parts 2 and 3: the Newton step and the line search.
        if model is None:
            assert hessian is not None
            step = self._general_step(problem, iteration, partition, hessian, metric)
        elif level is not None:
            screen = functools.partial(self._working_set, problem)
            step, level = flat_step(iteration, model, partition, margin, screen, level)
        elif model.normal is not None:
            step = quadratic_step(iteration, partition, model.normal.gram)
        elif matrix is not None:
            step, matrix = tall_step(iteration, model, partition, matrix)
        else:
            limit = self.max_working_steps if self._iterates_within(problem) else 1
            solve = functools.partial(
                solved_on, iteration, model, partition, margin, working, limit
            )
            usage = Usage.GROUPS if partition.rays else Usage.ENTRIES
            step = model.loss.A.on_columns(working.used & iterate.live, solve, usage)

        work = summed(
            counted(step.trials, 0, 0, step.factorisations, step.products, step.gradients),
            hessian_work(problem, step.products + probes, calls=int(model is None)),
        )
        progressed = step.decrease > objective_noise(point)
        state = _State(step.damping_factor, matrix, level)
        return Proposal(step.x, iterate.y, state, progressed, work, step.trace)

    def _working_set(self, problem: Problem, partition: Partition) -> WorkingSet:
        if self.max_entering is None:
            return WorkingSet(partition.free | partition.active, jnp.array(True))
        # Columns beyond the number of samples would only make the Hessian singular.
        model = problem.model
        most = self.entering_sample_share * model.loss.target.size if model else jnp.inf
        if partition.rays:  # The groups' own curvature keeps it regular.
            most = jnp.inf
        limits = self.max_entering, self.entering_share, max(most, _LEAST_ENTERING_CAP)
        return screened(
            partition, *limits, near=self._iterates_within(problem) and not self._is_flat(problem)
        )

    def _scales(
        self, problem: Problem, point: Point, hessian: Callable[[Vector], Vector] | None
    ) -> tuple[Vector, Scalar, Vector, Count | int]:
        """The metric, the scale of f, ε for each coordinate, and the Hessian products for them.

        The scaling is our addition.
        """
        one, products = jnp.ones_like(point.x), 0
        if not self.scaled:
            return one, one[0], self.margin * one, products
        scale = jnp.maximum(point.gradient_scale + point.curvature_scale, point.cancellation)
        scale = jnp.where(scale > 0, scale, 1)
        if hessian:
            gradient_scale = jnp.where(point.gradient_scale > 0, point.gradient_scale, scale)
            size, products = equilibration(point, hessian, gradient_scale)
            metric = scale / size**2
        else:
            curvature = jnp.where(point.curvature > 0, point.curvature, scale / point.size)
            metric = curvature / point.size
        return metric, scale, self.margin * point.size, products

    def _general_step(
        self,
        problem: Problem,
        iteration: Iteration,
        partition: Partition,
        hessian: Callable[[Vector], Vector],
        diagonal: Vector,
    ) -> Step:
        """Parts 2 and 3 for any f, with Hessian products from automatic differentiation."""
        point = iteration.iterate.point
        size = jnp.sqrt(jnp.sum(jnp.where(partition.free, partition.metric * point.size**2, 0)))
        radius = jnp.where(iteration.iterate.exact, 1, self.cg_radius) * size
        direction = iteration.by_cg(partition, hessian, diagonal, radius)
        value = point.objective - problem.regularizer.value(point.x)
        smooth_decrease = lambda x: (value - problem.objective(x), None)
        return iteration.line_search(partition, direction, smooth_decrease)[0]
