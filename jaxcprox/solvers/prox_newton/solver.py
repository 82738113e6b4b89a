"""ProxNewton: a proximal SQP step identifies a manifold, and a Newton step moves along it.

The method is this library's own. It combines ideas from these papers:

- Pinzheng Wei and Weihong Yang, "An SQP-type proximal gradient method for composite optimization
  problems with equality constraints": a proximal subproblem on the linearised constraints, solved
  by a semismooth Newton method, with an exact penalty function as the merit function.
- William W. Hager and Hongchao Zhang, "An active set algorithm for nonlinear optimization with
  polyhedral constraints", 2016: a first-order step finds a face, and a faster method moves on it.
- Hanju Wu and Yue Xie, "On resolution of ℓ1-norm minimization via a two-metric adaptive projection
  method": Newton steps on the nonzero entries, which stop at zero.

The other ingredients go by their textbook names: Steihaug's truncated CG, second-order corrections,
feasibility restoration, and Mehrotra's predictor-corrector method.

Each step uses one evaluation of the derivatives:

1. Identify. Solve the proximal subproblem in a diagonal metric, and shorten its step until the
   quadratic model decreases. The answer has exact zeros, active bounds and active rows.
2. Newton. From there, minimise the quadratic model along that manifold, within a trust region.
3. Accept. Backtrack on the merit function, with second-order corrections of each trial point.
4. Adapt the metric and the trust-region radius.
5. Restore. If the steps fail to reduce the violation, switch to feasibility restoration.

A small QP or LP goes to the solvers in `qp/` instead. For any other smooth objective over a
polyhedron, a solve of the whole QP model may replace these steps. A nearest point in a set is
found by `nearest_point.py`.
A row is one constraint, an entry of c(x). `docs/prox-newton.md` gives the reasons for the design.
"""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp

from ...linalg import tolerances
from ...linalg.vectors import Count, Flag, Rows, Scalar, largest, norm, ratio
from ...problem.standard_form import HessianForm, Problem
from ...steps.hessian.curvature import curvature, equilibration
from ...steps.line_search import Search
from ...steps.manifold import Manifold
from ...steps.newton import newton_step, next_radius
from ...steps.qp.program import is_polyhedral
from ...steps.restoration import DEFAULT_REDUCTION, RestorationState, update_restoration
from ...steps.second_order import saddle_forcing, with_perturbed_gradient
from ...transforms.batching import cond_any
from ...transforms.control import bundled
from ...transforms.trees import select
from ..base import Iterate, Proposal, Solver, recall
from ..settings import (
    AT_LEAST_ONE,
    COUNT,
    FINITE,
    NONNEGATIVE,
    POSITIVE,
    POSITIVE_COUNT,
    SHARE,
    check_range,
)
from ..work import counted, hessian_work, summed
from .arc_search import Trial, arc_search, is_flat_direction, needs_restoration
from .identify import identify
from .metric import Metric
from .nearest_point import NearestPoint
from .phase import Phase, phase_at
from .qp import model_step
from .qp.separable import SeparableQP
from .qp.solver import DenseQP

# These constants are empirical choices, unless their docstrings give a reason.
_PROX_RADII = 10
"""The longest prox step, in trust-region radii. A radius below 1 counts as 1."""
_CLEARLY_NEGATIVE = 1e-2
"""Negative curvature, relative to the metric, that is too large to blame on the multipliers."""
_MAX_UNVERIFIED_ESCAPES = 5
"""After this many escapes from saddle points, another needs a clear decrease of the merit."""
_SADDLE_TRIALS = 8
"""The limit on trial points along a direction of negative curvature."""
_INTERIOR_POINT_BACKOFF = 10
"""Each interior-point step multiplies the wait for the next one by this."""
_LONGEST_WAIT = 2**24
"""A cap on that wait, which keeps it from overflowing."""
_MODEL_STEP_SIZES = range(40, 2501)
"""The values of n + m at which it is tried. A smaller problem is not worth the compile time, nor a
larger one the dense factorisations."""


class _StepState(NamedTuple):
    """What the five steps carry from one point to the next."""

    metric: Metric
    radius: Scalar
    penalty: Scalar
    weights: Rows
    """The scaling of the rows in the merit function."""
    restoration: RestorationState
    escapes: Count
    """How many saddle points the solve has left."""
    move: Scalar
    """The length of the last step, relative to `Point.extent`."""


class _SolverState(NamedTuple):
    """That state, and the schedule of the interior-point step."""

    inner: _StepState
    factorisations: Count
    """About how many there have been since the last interior-point step."""
    wait: Count
    """The count of factorisations at which the next interior-point step is due."""


class ProxNewton(Solver):
    """The default method. It takes the whole problem class and converges superlinearly.

    The fields from `dense_hessian_limit` on are static: pass Python numbers, and expect each new
    value to compile anew.

    Args:
        initial_radius: The first trust-region radius of the Newton step, relative to the size of x.
        radius_growth: The factor on the radius after a full step that reached it.
        step_growth: The largest factor on the prox step size t from one step to the next.
        step_shrink: The factor on a step that the search rejects.
        sufficient_decrease: The share of the predicted decrease that a step must achieve.
        row_softness: The dual regularisation δ of the subproblem, relative to the violation. It
            keeps the subproblem feasible, and lets the multipliers grow by about its reciprocal
            in one step.
        max_corrections: The limit on second-order corrections of each trial point.
        max_cg_iterations: The limit on Hessian products in one Newton solve.
        dense_hessian_limit: Up to this many variables the Hessian may be formed as a matrix. Then
            its diagonal enters the metric, and the Newton step is solved accurately.
        max_rounds: With such a Hessian, how many faces one Newton step may visit.
        restart_after: After this many steps in a row without progress, the metric, the radius, the
            penalty and the scaling of the rows return to their first values. The solve itself
            stops after six such steps.
        reset_multipliers_after: After this many, the method restarts and also sets the multipliers
            to zero. Done early, that undoes the parts of the problem that are already solved.
        interior_point_after: On a polyhedron, an interior-point step is tried after about this many
            factorisations, which cost about as much as it does. Each try makes the next wait ten
            times as long.
        interior_point_after_stalls: It is also tried after this many steps in a row without
            progress. To turn it off, pass infinity for both.
        penalty_margin: The merit function's penalty is at least this multiple of the norm of the
            scaled multipliers.
        penalty_decay: The factor by which the penalty shrinks in each step, down to that bound.
        restoration_reduction: Feasibility restoration ends when the violation is down to this share
            of its value on entry.
        max_search_trials: The limit on trial points in one search on the merit function.
        max_subproblem_iterations: The limit on semismooth Newton iterations in one solve of the
            proximal subproblem. The full SQP step on a polyhedron may take one more for each row.
    """

    initial_radius: float = 1.0
    radius_growth: float = 3.0
    step_growth: float = 4.0
    step_shrink: float = 0.4
    sufficient_decrease: float = 0.01
    row_softness: float = 0.01
    max_corrections: int = 5
    max_cg_iterations: int = 500
    dense_hessian_limit: int = eqx.field(default=200, static=True)
    max_rounds: int = eqx.field(default=10, static=True)
    restart_after: float = eqx.field(default=2, static=True)
    reset_multipliers_after: float = eqx.field(default=4, static=True)
    interior_point_after: float = eqx.field(default=40, static=True)
    interior_point_after_stalls: float = eqx.field(default=2, static=True)
    penalty_margin: float = eqx.field(default=1.5, static=True)
    penalty_decay: float = eqx.field(default=0.3, static=True)
    restoration_reduction: float = eqx.field(default=DEFAULT_REDUCTION, static=True)
    max_search_trials: int = eqx.field(default=30, static=True)
    max_subproblem_iterations: int = eqx.field(default=50, static=True)

    second_order: ClassVar[bool] = True

    def __check_init__(self) -> None:
        check_range(self, NONNEGATIVE, "initial_radius", "radius_growth", "row_softness")
        check_range(self, NONNEGATIVE, "max_corrections", "max_cg_iterations")
        check_range(self, NONNEGATIVE, "dense_hessian_limit", "max_rounds")
        check_range(self, POSITIVE, "step_growth", "restoration_reduction")
        check_range(self, SHARE, "step_shrink", "sufficient_decrease")
        check_range(self, SHARE, "penalty_decay", "restoration_reduction")
        check_range(self, AT_LEAST_ONE, "penalty_margin")
        check_range(self, COUNT, "interior_point_after")
        check_range(self, POSITIVE_COUNT, "restart_after", "reset_multipliers_after")
        check_range(self, POSITIVE_COUNT, "interior_point_after_stalls")
        loop_limits = "max_search_trials", "max_subproblem_iterations"
        check_range(self, POSITIVE_COUNT, *loop_limits)
        check_range(self, FINITE, "penalty_margin", *loop_limits)

    def constant_hessian(self, problem: Problem) -> HessianForm | None:
        """How to hold the Hessian, if the problem is a QP that a lean solver takes."""
        n, m, structure = problem.lower.size, problem.num_rows, problem.objective_structure
        if not (is_polyhedral(problem) and structure.quadratic):
            return None
        if structure.separable and m == 1:
            return "diagonal"
        return "dense" if n <= self.dense_hessian_limit and n + m <= _MODEL_STEP_SIZES[-1] else None

    def specialised(self, problem: Problem) -> tuple[Problem, Solver]:
        """A QP with its Hessian, and the lean solver that then replaces steps 1 to 5."""
        if NearestPoint.suits(problem):
            return problem, NearestPoint.of(self, problem)
        if (form := self.constant_hessian(problem)) is None:
            return problem, self
        problem, memory = problem.with_constant_hessian(form), self.remember(self.init(problem))
        return problem, DenseQP.of(memory, problem) if form == "dense" else SeparableQP(memory)

    def may_be_at_saddle(self, problem: Problem) -> bool:
        return not problem.convex

    def init(self, problem: Problem, previous: Any = None) -> _SolverState:
        state = self._initial_state(problem)
        if previous is not None:
            warm = Metric(
                recall(previous, "prox_newton.step", state.metric.step),
                recall(previous, "prox_newton.damping", state.metric.damping),
            )
            usable = jnp.isfinite(warm.step * warm.damping)
            state = state._replace(metric=select(usable, warm, state.metric))
        wait = min(self.interior_point_after, _LONGEST_WAIT)
        return _SolverState(state, jnp.zeros((), int), jnp.full((), wait, int))

    def remember(self, state: _SolverState) -> dict[str, Scalar]:
        # The metric of a restoration phase does not suit the objective.
        (step, damping), restoring = state.inner.metric, state.inner.restoration.active
        return {
            "prox_newton.step": jnp.where(restoring, 1, step),
            "prox_newton.damping": jnp.where(restoring, 0, damping),
        }

    def step(self, problem: Problem, iterate: Iterate, state: _SolverState) -> Proposal:
        if is_polyhedral(problem) and problem.lower.size + problem.num_rows in _MODEL_STEP_SIZES:
            return self._qp_step_if_due(problem, iterate, state)
        step = self._manifold_step(problem, iterate, state.inner)
        return step._replace(state=state._replace(inner=step.state))

    def _initial_state(self, problem: Problem) -> _StepState:
        zero = jnp.zeros((), problem.lower.dtype)
        return _StepState(
            metric=Metric(zero + 1, zero),
            weights=jnp.zeros_like(problem.row_lower),
            restoration=RestorationState.inactive(problem),
            radius=zero + self.initial_radius,
            penalty=zero,
            escapes=jnp.zeros((), int),
            move=zero,
        )

    def _restarted_if_stalled(
        self, problem: Problem, iterate: Iterate, state: _StepState
    ) -> tuple[_StepState, Rows]:
        """The state and the multipliers to step from. Either may be the cause of a stall."""
        optimising = ~state.restoration.active & ~iterate.stationary
        reset = optimising & (iterate.stalled_steps == self.reset_multipliers_after)
        restart = reset | (optimising & (iterate.stalled_steps == self.restart_after))
        initial = self._initial_state(problem)._replace(restoration=state.restoration)
        return bundled(select(restart, initial, state)), jnp.where(reset, 0, iterate.y)

    def _manifold_step(self, problem: Problem, iterate: Iterate, state: _StepState) -> Proposal:
        """Steps 1 to 5. At a point that has passed the KKT test, they check for a saddle point."""
        point, saddle_check, n = iterate.point, iterate.stationary, iterate.point.x.size
        state, y = self._restarted_if_stalled(problem, iterate, state)
        problem = state.restoration.restricted(problem, point.origin)
        phase = phase_at(problem, point, y, state.weights, state.restoration.active & ~saddle_check)
        hessian = curvature(
            problem, point, phase.y, phase.objective_weight, self.dense_hessian_limit
        )
        dense = hessian.matrix is not None
        probes = 0
        if not dense:
            size, probes = equilibration(point, hessian.mv, phase.gradient_scale)
            point = point._replace(size=size)
        point = with_perturbed_gradient(problem, point, y, phase.gradient_scale, saddle_check)

        # 1. Identify.
        metric = state.metric.clipped(problem, point, phase, hessian)
        max_length = _PROX_RADII * jnp.maximum(state.radius, 1)
        identified = identify(
            problem,
            point,
            phase,
            hessian,
            metric=metric.entries(problem, point, phase, hessian),
            last_penalty=state.penalty,
            row_softness=self.row_softness,
            max_length=max_length,
            max_iterations=self.max_subproblem_iterations,
            live=iterate.live,
        )
        cauchy = identified.trial
        manifold = Manifold(problem, point, cauchy.sub, cauchy.prox)

        # 2. Newton.
        forcing = tolerances.half_digits(point.x) if dense else _forcing_term(iterate)
        radius = jnp.where(saddle_check, self.initial_radius, state.radius)
        forcing = jnp.where(iterate.exact, tolerances.half_digits(radius), forcing)
        radius = jnp.maximum(radius, jnp.where(iterate.exact, self.initial_radius, 0))
        newton = newton_step(
            manifold,
            hessian.mv,
            cauchy.hessian_step,
            radius=radius,
            rtol=forcing,
            # CG needs at most n products in exact arithmetic, and more with rounding error.
            max_iterations=iterate.budget(jnp.minimum(3 * n + 5, self.max_cg_iterations)),
            max_rounds=self.max_rounds if dense else 1,
        )

        # 3. Accept.
        satisfied = jnp.abs(problem.violation(point.constraints)) <= point.row_error
        merit = phase.merit(
            cauchy.prox.y,
            state.penalty,
            satisfied,
            margin=self.penalty_margin,
            decay=self.penalty_decay,
        )
        linearised = point.constraints + point.jacobian.mv(cauchy.prox.z - point.x)
        linearised_infeasibility = merit.infeasibility(problem, linearised)
        linear_decrease = cauchy.decrease + merit.constraint_decrease(problem, point, linearised)
        max_share = jnp.minimum(1, ratio(max_length, cauchy.length))
        # Clearly negative curvature is followed even if f is too large to show the decrease.
        trust_curvature = newton.curvature < -_CLEARLY_NEGATIVE
        trust_curvature &= state.escapes < _MAX_UNVERIFIED_ESCAPES
        max_trials = jnp.where(
            saddle_check, jnp.where(newton.at_radius, _SADDLE_TRIALS, 0), self.max_search_trials
        )
        p = manifold.tangent(newton.shift)
        search = arc_search(
            manifold,
            newton,
            merit,
            predicted=jnp.maximum(linear_decrease - jnp.maximum(cauchy.curvature, 0) / 2, 0),
            max_share=max_share,
            restoring=phase.restoring,
            strict=saddle_check & ~trust_curvature,
            flat=is_flat_direction(manifold, hessian, cauchy.hessian_step, p),
            sufficient_decrease=self.sufficient_decrease,
            step_shrink=self.step_shrink,
            max_corrections=iterate.budget(self.max_corrections),
            max_trials=iterate.budget(max_trials),
        )
        trial = search.trial
        if problem.num_rows:
            hessian_step = trial.prox_share * (cauchy.hessian_step + search.length * hessian.mv(p))
            y = manifold.multipliers(newton.face, hessian_step)

        # 4. Adapt.
        extent = iterate.point._replace(travel=point.travel + jnp.abs(trial.x - point.x)).extent
        moved, last_move = largest((trial.x - point.x) / extent(iterate.tol)), state.move
        adapted = _StepState(
            metric=metric.adapted(
                phase,
                identified,
                trial.prox_share / max_share,
                growth=self.step_growth,
                dense=dense,
                separable=problem.regularizer.separable,
            ),
            radius=next_radius(
                radius,
                length=norm(p / point.size),
                taken=search.length,
                binding=newton.at_radius | (max_share < 1),
                growth=self.radius_growth,
            ),
            penalty=jnp.where(phase.restoring, state.penalty, merit.penalty),
            weights=phase.weights,
            restoration=state.restoration,
            escapes=state.escapes + saddle_check.astype(int),
            move=moved,
        )
        state = select(saddle_check & ~search.accepted, state, adapted)
        products = probes + identified.trials + newton.iterations + min(problem.num_rows, 1)
        work = counted(
            function_evaluations=search.trials,
            constraint_evaluations=trial.evaluations,
            subproblem_iterations=cauchy.iterations,
            cg_iterations=newton.iterations,
        )
        work = summed(work, hessian_work(problem, hessian.products if dense else products))
        progressed = search.accepted & (saddle_check | (trial.decrease > merit.noise(point)))
        # Newton's method leaves an error of less than its step times its last rate.
        refined = (
            search.accepted & (search.length == 1) & ~newton.at_radius & (dense | iterate.exact)
        )
        # On curved rows that error is a violation, which should be no more than rounding.
        left = moved * jnp.minimum(ratio(moved, last_move), 1)
        refined &= left <= (tolerances.roundoff(left) if problem.curved else iterate.tol)
        x = jnp.where(search.accepted, trial.x, point.x)
        step = Proposal(x, y, state, progressed, work, refined=refined & ~phase.restoring)
        if not problem.num_rows:
            return step

        # 5. Restore.
        needed = needs_restoration(
            phase,
            search,
            merit.penalty,
            linearised_infeasibility=linearised_infeasibility,
            max_share=max_share,
        )
        requested = (needed | ~search.accepted) & ~saddle_check
        return self._with_restoration(manifold, phase, search, step, requested)

    def _with_restoration(
        self,
        manifold: Manifold,
        phase: Phase,
        search: Search[Trial],
        step: Proposal,
        requested: Flag,
    ) -> Proposal:
        """`step`, after restoration has begun, ended or perturbed x, if any of those is due."""
        state: _StepState = step.state
        update = update_restoration(
            manifold.problem,
            manifold.point,
            state.restoration,
            step.x,
            before=phase.infeasibility,
            after=jnp.where(search.accepted, search.trial.infeasibility, phase.infeasibility),
            requested=requested,
            reduction=self.restoration_reduction,
        )
        weights = jnp.where(update.stalled, 0, phase.weights)
        restarted = self._initial_state(manifold.problem)._replace(
            penalty=state.penalty, weights=weights
        )
        return step._replace(
            x=update.x,
            y=jnp.where(phase.restoring, jnp.where(update.state.active, phase.y, 0), step.y),
            state=select(update.changed, restarted, state)._replace(restoration=update.state),
            progressed=(step.progressed & ~update.stalled) | update.changed,
        )

    def _qp_step_if_due(self, problem: Problem, iterate: Iterate, state: _SolverState) -> Proposal:
        """A solve of the whole QP model if it is due and accepted, and otherwise steps 1 to 5."""
        point, y = iterate.point, iterate.y
        slow = state.factorisations >= state.wait
        stalled = iterate.stalled_steps == self.interior_point_after_stalls
        due = iterate.live & ~(iterate.stationary | iterate.exact) & (slow | stalled)
        # Where the solutions are unbounded, an interior point lies far beyond its start. A repeat
        # begins where the solve began, or x would grow each time, and lose its digits.
        start = jnp.where(state.wait > self.interior_point_after, point.origin, point.x)
        qp, work = model_step.model_step(problem, point, y, start, due)
        # A step that a stall called for does not report progress, or the stall might never end.
        solved = Proposal(
            qp.x, qp.y, self._initial_state(problem), slow, counted(), None, due & False
        )
        needed = iterate.live & ~qp.solved
        fallback = lambda: self._manifold_step(problem, iterate._replace(live=needed), state.inner)
        step = cond_any(needed, fallback, solved)
        # Beyond its subproblem, a step is charged two factorisations, as an estimate.
        count = jnp.where(due, 0, state.factorisations + step.work.subproblem_iterations + 2)
        longer = jnp.minimum(_INTERIOR_POINT_BACKOFF * state.wait, _LONGEST_WAIT)
        wait = jnp.where(due, longer, state.wait)
        return step._replace(
            state=_SolverState(step.state, count, wait), work=summed(work, step.work)
        )


def _forcing_term(iterate: Iterate) -> Scalar:
    """The relative residual at which CG stops, if the Hessian is not formed.

    The square root of the KKT error gives superlinear convergence. The limits are empirical.
    """
    # The last step need not go far beyond the accuracy that the KKT test asks for.
    sufficient = jnp.minimum(0.1 * ratio(iterate.goal, iterate.error), 1e-2)
    forcing = jnp.clip(jnp.maximum(jnp.sqrt(iterate.error), sufficient), 1e-4, 0.1)
    return jnp.where(iterate.stationary, saddle_forcing(iterate.point.x), forcing)
