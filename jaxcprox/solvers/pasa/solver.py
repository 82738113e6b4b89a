"""PASA: the polyhedral active set algorithm.

William W. Hager and Hongchao Zhang, "An active set algorithm for nonlinear optimization with
polyhedral constraints", Science China Mathematics 59, 1525–1542, 2016.

`step` is Algorithm 2.3, which chooses between two phases:

- Phase one is the gradient projection of Algorithm 2.1.
- Phase two is Newton's method on the current face (`directions.py`, `face.py`).

It compares stationarity on the face, e(x), with stationarity on the whole polyhedron, E(x).
`docs/pasa.md` lists the departures from the paper.
"""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...linalg import tolerances
from ...linalg.vectors import Count, Flag, Rows, Scalar, Vector, dot, largest, norm, ratio, total
from ...problem.standard_form import Point, Problem
from ...steps.hessian.curvature import curvature
from ...steps.line_search import backtrack
from ...steps.merit import objective_noise
from ...steps.newton import next_radius
from ...steps.projection import (
    Projection,
    active_rows,
    farkas_multipliers,
    infeasibility,
    is_inside,
    project,
)
from ...transforms.batching import cond_any
from ...transforms.trees import select
from ..base import Iterate, Proposal, Solver, recall
from ..settings import (
    COUNT,
    FLAG,
    FRACTION,
    NONNEGATIVE,
    POSITIVE,
    POSITIVE_COUNT,
    SHARE,
    check_range,
)
from ..work import counted, summed
from .directions import gradient_direction, model_direction, newton_direction
from .face import Direction, face_gradient, face_of, face_search

# The paper has no experiments, so these constants are our empirical choices.
_MAX_TRIALS = 60
_INFEASIBILITY_DECREASE = 0.9
"""From outside the polyhedron, a projection is progress if it leaves less than this share."""
_LEAST_FORCING = 1e-4
"""The smallest relative residual that is asked of CG when the Hessian is not a matrix."""
_ROW_ROUNDING = 100
"""The error of a row after a projection, in units of the machine precision times its scale."""
_MANY_ROWS = 40
"""With fewer rows, an interior-point method is not worth its compile time."""
_SLOW_PROJECTION = 30
"""A projection that takes more iterations shows the polyhedron to be degenerate."""
_LARGEST_MODEL = 2500
"""The limit on n + m for the dense factorisations of `model_direction`."""
_ADDITIONS = (
    "barzilai_borwein",
    "error_from_step",
    "relative_undecided",
    "leave_solved_face",
    "rounding_allowance",
    "resume",
    "trust_region",
    "scaled_newton",
    "try_breakpoint",
)
"""The fields that are True or False. `paper` turns each off."""


class _State(NamedTuple):
    step_size: Scalar
    """α. Zero is "not yet known"."""
    cycle_steps: Count
    """How many steps of phase one in a row have taken their whole direction."""
    threshold: Scalar
    """θ."""
    in_phase_one: Flag
    """Whether the last step was one of Algorithm 2.1."""
    on_face: Flag
    """Whether the last step was in phase two."""
    startup: Flag
    """Whether it was the first of that phase, which is the gradient step of F4."""
    recent_objectives: Float[Array, " memory"]
    """The values of f for the nonmonotone search. Empty places hold −∞."""
    radius: Scalar
    """The trust-region radius of phase two, relative to the size of x."""
    setbacks: Count
    """How many projections were slow, and steps of Newton-CG met a constraint or the radius."""
    modelled: Flag
    """Whether x is still where a full step along `model_direction` ended."""
    previous_x: Vector
    previous_gradient: Vector


class PASA(Solver):
    """For a smooth f with `linear` rows and `bounds`. Each iterate after the start is feasible.

    Args:
        threshold: θ at the start: phase two runs while e(x) ≥ θ·E(x).
        threshold_shrink: μ, the factor on θ when no constraint is undecided.
        gap_power: β. An undecided constraint is at least E(x)^β from its limit.
        multiplier_power: γ. An undecided constraint has a multiplier of at least E(x)^γ.
        sufficient_decrease: δ, the Armijo constant of both phases.
        step_shrink: η, the factor on the step length after a rejected trial.
        search_memory: The number of earlier values of f that a step of phase one may exceed.
        cycle_length: The number of steps of phase one that share a Barzilai-Borwein length.
        max_cg_iterations: The limit on Hessian products in one Newton solve.
        dense_hessian_limit: Up to this many variables the Hessian is formed as a matrix.
        step_growth: The factor on α when the last step met no positive curvature, so that there
            is no Barzilai-Borwein length.
        initial_radius: The first trust-region radius of phase two, relative to the size of x.
        radius_growth: The factor on that radius after a full step that reached it.
        max_forcing: Without a Hessian matrix, CG stops when the residual has shrunk by
            min(`max_forcing`, √error).
        max_rounds: With a Hessian matrix, the limit on the faces that one Newton step visits.
        step_size: α at the start. None takes it from the scales of x and f.
        barzilai_borwein: Whether α follows the cyclic Barzilai-Borwein rule.
        min_step: The least α, relative to the one that those scales suggest. 0 is no limit.
        max_move: The limit on α·‖g‖∞, relative to the size of x. Far beyond it, the projection
            would be only rounding error. None is no limit.
        failed_projection_shrink: The factor on α after a projection that missed the polyhedron.
        error_from_step: Whether E(x) is ‖d^α(x)‖/α, which saves a projection, and not ‖d¹(x)‖.
        relative_undecided: Whether the undecided set takes multipliers, gaps and E(x) relative to
            the scales of x and f.
        leave_solved_face: Whether phase two also ends after a Newton step without progress.
        rounding_allowance: Whether the searches allow for the rounding error of f, and CG leaves
            out entries of the gradient that are only rounding error.
        resume: Whether a warm start keeps α, and begins with a Newton step of phase two.
        trust_region: Whether Newton steps are limited by a radius. Without one, a step whose CG
            meets curvature that is not positive is a gradient step, (6.1).
        scaled_newton: Whether CG is preconditioned, and its error is that of the KKT test.
            Otherwise that error is e(x).
        try_breakpoint: Whether the search along a Newton step tries the length at which it meets
            the first new constraint, before any shorter one.
        interior_point_after: With many rows, the dual Newton iterations after which the
            projection (2.2) starts again from an interior-point method's answer. None is never.
        model_step_after: With many rows, phase two minimises its quadratic model on the whole face
            after this many slow projections or blocked Newton-CG steps. None is never.
    """

    threshold: float = 0.1
    threshold_shrink: float = 0.5
    gap_power: float = 1.5
    multiplier_power: float = 0.5
    sufficient_decrease: float = 1e-4
    step_shrink: float = 0.5
    search_memory: int = eqx.field(default=8, static=True)
    cycle_length: int = 4
    max_cg_iterations: int = 500
    dense_hessian_limit: int = eqx.field(default=200, static=True)
    step_growth: float = eqx.field(default=10.0, static=True)
    initial_radius: float = eqx.field(default=1.0, static=True)
    radius_growth: float = eqx.field(default=3.0, static=True)
    max_forcing: float = eqx.field(default=0.1, static=True)
    max_rounds: int = eqx.field(default=10, static=True)
    step_size: float | None = None
    barzilai_borwein: bool = eqx.field(default=True, static=True)
    min_step: float = 1e-6
    max_move: float | None = 1e2
    failed_projection_shrink: float = 0.01
    error_from_step: bool = eqx.field(default=True, static=True)
    relative_undecided: bool = eqx.field(default=True, static=True)
    leave_solved_face: bool = eqx.field(default=True, static=True)
    rounding_allowance: bool = eqx.field(default=True, static=True)
    resume: bool = eqx.field(default=True, static=True)
    trust_region: bool = eqx.field(default=True, static=True)
    scaled_newton: bool = eqx.field(default=True, static=True)
    try_breakpoint: bool = eqx.field(default=True, static=True)
    interior_point_after: int | None = 15
    model_step_after: int | None = 2

    second_order: ClassVar[bool] = True

    def __check_init__(self) -> None:
        check_range(self, NONNEGATIVE, "threshold", "threshold_shrink")
        check_range(self, NONNEGATIVE, "gap_power", "multiplier_power", "cycle_length")
        check_range(self, NONNEGATIVE, "max_cg_iterations", "dense_hessian_limit")
        check_range(self, POSITIVE, "step_growth", "initial_radius", "radius_growth")
        check_range(self, SHARE, "sufficient_decrease", "max_forcing")
        check_range(self, FRACTION, "step_shrink")
        check_range(self, COUNT, "search_memory")
        check_range(self, POSITIVE_COUNT, "max_rounds")
        check_range(self, NONNEGATIVE, "min_step")
        check_range(self, POSITIVE, "failed_projection_shrink")
        check_range(self, POSITIVE, "step_size", "max_move", optional=True)
        check_range(self, COUNT, "interior_point_after", "model_step_after", optional=True)
        check_range(self, FLAG, *_ADDITIONS)

    @classmethod
    def paper(cls, **fields: Any) -> "PASA":
        """Algorithms 2.1 and 2.3 as printed, with any setting replaced by `fields`.

        The paper gives no constants and leaves phase two open. Here α is 1, and phase two is plain
        Newton-CG with the projected search of (6.1).
        """
        fixed_step = {"step_size": 1.0, "min_step": 0.0, "max_move": None}
        monotone = {"search_memory": 0, "failed_projection_shrink": 1.0}
        plain_newton = {"max_rounds": 1, "model_step_after": None}
        settings: dict[str, Any] = dict.fromkeys(_ADDITIONS, False) | fixed_step | monotone
        return cls(**settings | plain_newton | fields)

    @property
    def traced_names(self) -> tuple[str, ...]:
        return "phase", "E", "e", "theta", "undecided", "active", "alpha", "s", "stopping_measure"

    def objection(self, problem: Problem) -> str | None:
        if problem.num_nonlinear:
            return "takes `linear` and `bounds`, but no `equality` or `inequality`"
        return None if problem.regularizer.absent else "takes no `regularizer`"

    def init(self, problem: Problem, previous: Any = None) -> _State:
        x, no, zero = jnp.zeros_like(problem.lower), jnp.array(False), jnp.zeros((), int)
        remembered = recall(previous if self.resume else None, "pasa.step", x[0])
        first = x[0] if self.step_size is None else x[0] + self.step_size
        return _State(
            step_size=jnp.where(remembered > 0, remembered, first),
            recent_objectives=jnp.full(self.search_memory, -jnp.inf, x.dtype),
            cycle_steps=zero,
            threshold=x[0] + self.threshold,
            in_phase_one=no,
            on_face=remembered > 0,  # A warm start goes straight to Newton steps.
            startup=no,
            radius=x[0] + self.initial_radius,
            setbacks=zero,
            modelled=no,
            previous_x=jnp.nan * x,
            previous_gradient=x,
        )

    def remember(self, state: _State) -> dict[str, Scalar]:
        return {"pasa.step": state.step_size}

    def step(self, problem: Problem, iterate: Iterate, state: _State) -> Proposal:
        """One iteration of Algorithm 2.3."""
        point, state = iterate.point, self._with_step_size(problem, iterate.point, state)
        violation = infeasibility(problem, point, point.constraints)
        feasible, alpha = is_inside(violation), state.step_size

        # y(x, α) of (2.2). From outside the polyhedron, this is the projection of x itself.
        gradient, y = jnp.where(feasible, point.gradient, 0), jnp.where(feasible, iterate.y, 0)
        after = self.interior_point_after if _has_many_rows(problem) else None
        towards = lambda step, live: project(
            problem, point, gradient, step, y, live, interior_point_after=after
        )
        one = jnp.ones_like(alpha)
        error_step = alpha if self.error_from_step else one
        projection = towards(error_step, iterate.live)

        # E(x), e(x) and the size of 𝒰(x).
        global_error = norm(projection.x - point.x) / error_step
        projected_gradient = face_gradient(problem, point, projection.y)
        local_error = norm(projected_gradient)
        undecided = self._undecided(problem, point, projection, error_step, global_error)

        # After a step of phase one, θ ← μθ if 𝒰(x) is empty and e(x) < θ·E(x).
        shrink = feasible & state.in_phase_one & (undecided == 0)
        shrink &= local_error < state.threshold * global_error
        threshold = state.threshold * jnp.where(shrink, self.threshold_shrink, 1)

        # Phase two runs while e(x) ≥ θ·E(x). Each phase takes a step before that test.
        on_face = feasible & (state.in_phase_one | state.on_face)
        on_face &= local_error >= threshold * global_error
        if self.leave_solved_face:
            on_face &= ~(state.on_face & ~state.startup & (iterate.stalled_steps > 0))
        on_face |= feasible & iterate.exact
        slow = projection.iterations > _SLOW_PROJECTION
        # Our addition: the step (6.1) is left out if rounding error would hide its decrease.
        hidden = (alpha * local_error**2 < objective_noise(point)) & self.rounding_allowance
        state = state._replace(
            threshold=threshold,
            setbacks=state.setbacks + slow.astype(int),
            in_phase_one=feasible & ~on_face,
            on_face=on_face,
            startup=on_face & ~state.on_face & ~(hidden | iterate.exact),
        )
        in_one, in_two = iterate.live & state.in_phase_one, iterate.live & on_face

        # From outside, the step is x₁ = 𝒫(x₀). If that fails, its y shows the polyhedron empty.
        empty, no_y = ~feasible & ~is_inside(projection.error), jnp.zeros_like(y)
        weights = lambda: farkas_multipliers(problem, point, projection.x)
        farkas = cond_any(empty, weights, no_y) if problem.num_rows else no_y
        progressed = projection.error < _INFEASIBILITY_DECREASE * violation
        length = {"s": one} if iterate.tracing else None
        entry = Proposal(projection.x, farkas, state, progressed, counted(), length)

        def phase_one() -> Proposal:
            target = projection._replace(iterations=0 * projection.iterations)
            if not self.error_from_step:
                target = cond_any(in_one & (alpha != 1), lambda: towards(alpha, in_one), target)
            return self._phase_one(problem, iterate._replace(live=in_one), state, target)

        phase_two = lambda: self._phase_two(
            problem, iterate._replace(live=in_two), state, projection.y, projected_gradient
        )
        step = cond_any(in_two, phase_two, cond_any(in_one, phase_one, entry))
        work = summed(step.work, counted(subproblem_iterations=projection.iterations))
        if step.trace is None:
            return step._replace(work=work)

        # The default does not need d¹(x), so this projection is for the trace, and is not counted.
        unit = towards(one, iterate.live & feasible) if self.error_from_step else projection
        face = face_of(problem, point)
        fixed = jnp.append(face.lower == face.upper, face.row_lower == face.row_upper)
        inside = {
            "E": global_error,
            "e": local_error,
            "undecided": undecided,
            "active": jnp.sum(fixed).astype(one.dtype),
            "stopping_measure": norm(unit.x - point.x),
        }
        trace = {name: jnp.where(feasible, value, jnp.nan) for name, value in inside.items()}
        phase = jnp.where(on_face, 2, feasible.astype(int))
        trace |= {"phase": phase, "theta": threshold, "alpha": alpha}
        return step._replace(work=work, trace=step.trace | trace)

    def _with_step_size(self, problem: Problem, point: Point, state: _State) -> _State:
        """Our choice of α: the cyclic Barzilai-Borwein rule, within limits set by the scales."""
        objective_scale = point.gradient_scale + point.curvature_scale
        typical = largest(point.size) ** 2 / jnp.where(objective_scale > 0, objective_scale, 1)
        alpha = jnp.where(state.step_size > 0, state.step_size, typical)
        if self.barzilai_borwein:
            s, y = point.x - state.previous_x, point.gradient - state.previous_gradient
            due = (state.on_face | (state.cycle_steps % self.cycle_length == 0)) & (dot(s, s) > 0)
            grown = self.step_growth * alpha
            alpha = jnp.where(
                due, jnp.where(dot(s, y) > 0, ratio(dot(s, s), dot(s, y)), grown), alpha
            )
            state = state._replace(previous_x=point.x, previous_gradient=point.gradient)
        alpha = jnp.fmax(alpha, self.min_step * typical)
        if self.max_move is not None:
            # An entry that its gradient holds at a bound does not move, so a mask does not limit α.
            held = jnp.where(point.gradient > 0, point.x <= problem.lower, point.x >= problem.upper)
            steepest = largest(jnp.where(held, 0, point.gradient))
            steepest = jnp.where(steepest > 0, steepest, largest(point.gradient))
            alpha = jnp.minimum(alpha, self.max_move * ratio(largest(point.size), steepest))
        return state._replace(step_size=alpha)

    def _undecided(
        self, problem: Problem, point: Point, projection: Projection, alpha: Scalar, error: Scalar
    ) -> Scalar:
        """The size of 𝒰(x), from the projection of x − α·g(x) and the `error` E(x)."""
        c, z, y = point.constraints, projection.x, projection.y
        bound_multipliers = (point.x - z) / alpha - point.gradient - point.jacobian.rmv(y)
        row_gap = jnp.where(y > 0, problem.row_upper - c, c - problem.row_lower)
        multipliers, gaps = jnp.append(bound_multipliers, y), jnp.append(z - point.x, row_gap)
        if self.relative_undecided:
            scales = jnp.append(point.size, point.row_scale)
            objective_scale = point.gradient_scale + point.curvature_scale
            error = ratio(error * largest(point.size), objective_scale)
            multipliers, gaps = ratio(multipliers * scales, objective_scale), ratio(gaps, scales)
        large = jnp.abs(multipliers) >= error**self.multiplier_power
        return total((large & (jnp.abs(gaps) >= error**self.gap_power)).astype(error.dtype))

    def _allowance(self, noise: Scalar) -> Scalar:
        return noise if self.rounding_allowance else jnp.zeros_like(noise)

    def _phase_one(
        self, problem: Problem, iterate: Iterate, state: _State, projection: Projection
    ) -> Proposal:
        """Algorithm 2.1, with the largest of the last few values of f in place of f(x)."""
        point, noise = iterate.point, _decrease_noise(problem, iterate.point, projection.y)

        # Step 1.
        direction = projection.x - point.x

        # Step 2.
        reference = jnp.max(state.recent_objectives, initial=point.objective)
        directional_derivative = jnp.minimum(dot(point.gradient, direction), 0)
        along = lambda s: problem.clip_to_bounds(
            jnp.where(s == 1, projection.x, point.x + s * direction)
        )

        def attempt(length: Scalar, _: Scalar) -> tuple[Scalar, Flag, Scalar]:
            value = problem.objective(along(length))
            allowed = reference + self.sufficient_decrease * length * directional_derivative
            accepted = value <= allowed + self._allowance(noise)
            return value, accepted, jnp.full_like(length, self.step_shrink)

        usable = is_inside(projection.error)
        limit = iterate.budget(jnp.where(usable, _MAX_TRIALS, 0))
        search = backtrack(attempt, reference, jnp.ones_like(noise), max_trials=limit)
        state = state._replace(
            step_size=state.step_size * jnp.where(usable, 1, self.failed_projection_shrink),
            cycle_steps=jnp.where(search.length < 1, 0, state.cycle_steps + 1),
            recent_objectives=jnp.append(state.recent_objectives, point.objective)[1:],
        )

        # Step 3.
        x = jnp.where(search.accepted, along(search.length), point.x)
        progressed = search.accepted & (search.trial < reference - noise)
        state = state._replace(modelled=state.modelled & ~progressed)
        work = counted(search.trials, subproblem_iterations=projection.iterations)
        trace = {"s": jnp.where(search.accepted, search.length, 0)} if iterate.tracing else None
        return Proposal(x, projection.y, state, progressed, work, trace)

    def _newton_direction(
        self, problem: Problem, iterate: Iterate, state: _State, y: Rows, local_error: Scalar
    ) -> Direction:
        point, one = iterate.point, jnp.ones_like(local_error)
        hessian = curvature(problem, point, y, one, self.dense_hessian_limit)
        error = iterate.error if self.scaled_newton else local_error
        forcing = jnp.clip(jnp.sqrt(error), _LEAST_FORCING, self.max_forcing)
        rtol = forcing if hessian.matrix is None else tolerances.half_digits(one)
        point = point._replace(gradient_error=jnp.where(iterate.exact, 0, point.gradient_error))
        if not self.rounding_allowance:
            zero = jnp.zeros_like(point.x)
            point = point._replace(gradient_error=zero, gradient_terms=zero)
        return newton_direction(
            problem,
            point,
            y,
            hessian,
            step_size=state.step_size,
            preconditioned=self.scaled_newton,
            radius=state.radius if self.trust_region else one / tolerances.epsilon(one),
            rtol=jnp.where(iterate.exact, tolerances.half_digits(one), rtol),
            # CG needs n iterations in exact arithmetic, and a few times that with rounding.
            max_cg_iterations=iterate.budget(
                jnp.minimum(3 * point.x.size + 5, self.max_cg_iterations)
            ),
            max_rounds=self.max_rounds,
        )

    def _phase_two(
        self, problem: Problem, iterate: Iterate, state: _State, y: Rows, projected_gradient: Vector
    ) -> Proposal:
        """One step of the linearly constrained optimiser."""
        point, alpha, live = iterate.point, state.step_size, iterate.live
        first = model = gradient_direction(alpha, projected_gradient, y)
        setbacks, small = state.setbacks, point.x.size + y.size <= _LARGEST_MODEL
        if self.model_step_after is not None and _has_many_rows(problem) and small:
            due = live & (setbacks >= self.model_step_after)
            solve = lambda: model_direction(
                problem, point, first, refining=state.modelled, live=due
            )
            model = cond_any(due, solve, first)
            setbacks = jnp.where(due & ~model.newton, 0, setbacks)
        by_cg = live & ~state.startup & ~model.newton
        newton = lambda: self._newton_direction(
            problem, iterate._replace(live=by_cg), state, y, norm(projected_gradient)
        )
        direction = cond_any(by_cg, newton, model._replace(work=counted()))
        work = summed(model.work, direction.work)
        if not self.trust_region:
            direction = select(direction.at_radius, first, direction)

        noise = _decrease_noise(problem, point, y)
        step = face_search(
            problem,
            point,
            direction,
            lambda face, move: project(
                face, point, -move / alpha, alpha, 0 * y, live, nearly_inside=model.newton
            ),
            try_breakpoint=self.try_breakpoint,
            sufficient_decrease=self.sufficient_decrease,
            step_shrink=self.step_shrink,
            noise=self._allowance(noise),
            live=live,
        )
        radius = next_radius(
            state.radius,
            length=direction.relative_norm,
            taken=step.length,
            binding=direction.at_radius,
            growth=self.radius_growth,
        )
        state = state._replace(
            # A search that a new constraint cut short does not test the radius.
            radius=jnp.where(by_cg & ~(step.blocked & (step.length < 1)), radius, state.radius),
            setbacks=setbacks + (by_cg & (step.blocked | direction.at_radius)).astype(int),
            modelled=model.newton & (step.length == 1),
            startup=state.startup & ~model.newton,
            # Phase two is monotone, so phase one may not return to a value above where it ends.
            recent_objectives=jnp.full_like(state.recent_objectives, -jnp.inf),
        )
        y = jnp.where(step.length == 1, direction.y, y + step.length * (direction.y - y))
        progressed = step.blocked | (step.decrease > noise)
        length = jnp.where(direction.newton, 1, alpha) * step.length
        trace = {"s": length} if iterate.tracing else None
        return Proposal(step.x, y, state, progressed, summed(work, step.work), trace)


def _has_many_rows(problem: Problem) -> bool:
    return problem.num_rows >= _MANY_ROWS and not problem.matrix_free


def _decrease_noise(problem: Problem, point: Point, y: Rows) -> Scalar:
    """The rounding error in a decrease of f, and its change as active rows return to a limit."""
    active, limit = active_rows(problem, point)
    gap = jnp.where(active, jnp.abs(point.constraints - limit), 0)
    rounding = _ROW_ROUNDING * tolerances.epsilon(gap)
    # The gap counts twice, since the next point may be as far from the limit on the other side.
    return dot(jnp.abs(y), 2 * gap + rounding * point.row_scale) + objective_noise(point)
