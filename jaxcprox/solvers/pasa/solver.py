"""PASA: the polyhedral active set algorithm.

William W. Hager and Hongchao Zhang, "An active set algorithm for nonlinear optimization with
polyhedral constraints", Science China Mathematics 59, 1525–1542, 2016.

`step` is Algorithm 2.3, which chooses between two phases:

- Phase one is the gradient projection of Algorithm 2.1, with a nonmonotone search.
- Phase two is Newton-CG on the current face (`face.py`).

It compares stationarity on the face, e(x), with stationarity on the whole polyhedron, E(x).
`docs/pasa.md` lists the departures from the paper.
"""

from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...linalg import tolerances
from ...linalg.vectors import Count, Flag, Scalar, Vector, dot, largest, norm, ratio
from ...problem.standard_form import Point, Problem
from ...steps.hessian.curvature import curvature, equilibrated_size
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
from ..base import Iterate, Proposal, Solver, counted, recall
from ..settings import COUNT, FRACTION, NONNEGATIVE, POSITIVE, POSITIVE_COUNT, SHARE, check_range
from .face import face_gradient, face_step

# The paper has no experiments, so these safeguards are our empirical choices.
_MAX_TRIALS = 60
_INFEASIBILITY_DECREASE = 0.9
"""From outside the polyhedron, a projection is progress if it leaves less than this share."""
_LEAST_STEP = 1e-6
"""The least α, relative to the one that the scales of x and f suggest."""
_LONGEST_MOVE = 1e2
"""The limit on α·‖g‖∞ / ‖x‖∞. Far beyond it, the projection would be only rounding error."""
_FAILED_PROJECTION_SHRINK = 0.01
"""The factor on α after a projection that did not reach the polyhedron."""
_LEAST_FORCING = 1e-4
"""The smallest relative residual that is asked of CG when the Hessian is not a matrix."""
_ROW_ROUNDING = 100
"""The error of a row after a projection, in units of the machine precision times its scale."""


class _State(NamedTuple):
    step_size: Scalar
    """α. Zero is "not yet known"."""
    cycle_steps: Count
    """How many steps of phase one in a row have taken their whole direction."""
    threshold: Scalar
    """θ."""
    on_face: Flag
    """Whether the last step was in phase two."""
    startup: Flag
    """Whether it was the first of that phase, which is the gradient step of F4."""
    recent_objectives: Float[Array, " memory"]
    """The values of f for the nonmonotone search. Empty places hold −∞."""
    radius: Scalar
    """The trust-region radius of phase two, relative to the size of x."""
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

    def objection(self, problem: Problem) -> str | None:
        if problem.num_nonlinear:
            return "takes `linear` and `bounds`, but no `equality` or `inequality`"
        return None if problem.regularizer.absent else "takes no `regularizer`"

    def init(self, problem: Problem, previous: Any = None) -> _State:
        x = jnp.zeros_like(problem.lower)
        step_size = recall(previous, "pasa.step", x[0])
        return _State(
            step_size=step_size,
            recent_objectives=jnp.full(self.search_memory, -jnp.inf, x.dtype),
            cycle_steps=jnp.zeros((), int),
            threshold=x[0] + self.threshold,
            on_face=step_size > 0,  # A warm start goes straight to Newton steps.
            startup=jnp.array(False),
            radius=x[0] + self.initial_radius,
            previous_x=jnp.nan * x,
            previous_gradient=x,
        )

    def remember(self, state: _State) -> dict[str, Scalar]:
        return {"pasa.step": state.step_size}

    def step(self, problem: Problem, iterate: Iterate, state: _State) -> Proposal:
        """One iteration of Algorithm 2.3."""
        point, state = iterate.point, self._with_step_size(problem, iterate.point, state)
        violation = infeasibility(problem, point, point.constraints)
        feasible = is_inside(violation)

        # y(x, α) of (2.2). From outside the polyhedron, this is the projection of x itself.
        gradient, y = jnp.where(feasible, point.gradient, 0), jnp.where(feasible, iterate.y, 0)
        projection = project(problem, point, gradient, state.step_size, y, iterate.live)

        # E(x) and e(x). We take E(x) = ‖d^α(x)‖ / α from (2.3), where the paper has α = 1.
        global_error = norm(projection.x - point.x) / state.step_size
        projected_gradient = face_gradient(problem, point, projection.y)
        local_error = norm(projected_gradient)

        # In phase one, θ ← μθ if 𝒰(x) is empty and e(x) < θ·E(x).
        decided = ~state.on_face & ~self._any_undecided(
            problem, point, projection, state.step_size, global_error
        )
        shrink = feasible & decided & (local_error < state.threshold * global_error)
        threshold = state.threshold * jnp.where(shrink, self.threshold_shrink, 1)

        # Phase two runs while e(x) ≥ θ·E(x). Our addition: it also ends after a Newton step that
        # made no progress, since the face is then solved as well as rounding allows.
        face_solved = state.on_face & ~state.startup & (iterate.stalled_steps > 0)
        on_face = feasible & (local_error >= threshold * global_error) & ~face_solved
        state = state._replace(
            threshold=threshold, on_face=on_face, startup=on_face & ~state.on_face
        )

        # From outside, the step is x₁ = 𝒫(x₀). Our addition: it may prove the polyhedron empty.
        empty = ~is_inside(projection.error)
        y = jnp.where(empty, farkas_multipliers(problem, point, projection.x), 0)
        progressed = projection.error < _INFEASIBILITY_DECREASE * violation
        entry = Proposal(projection.x, y, state, progressed, counted())

        in_one, in_two = (iterate.live & feasible & phase for phase in (~on_face, on_face))
        phase_one = lambda: self._phase_one(
            problem, iterate._replace(live=in_one), state, projection
        )
        phase_two = lambda: self._phase_two(
            problem, iterate._replace(live=in_two), state, projection, projected_gradient
        )
        step = cond_any(in_two, phase_two, cond_any(in_one, phase_one, entry))
        iterations = step.work.subproblem_iterations + projection.iterations
        return step._replace(work=step.work._replace(subproblem_iterations=iterations))

    def _with_step_size(self, problem: Problem, point: Point, state: _State) -> _State:
        """Our choice of α: the cyclic Barzilai-Borwein rule, within limits set by the scales."""
        s, y = point.x - state.previous_x, point.gradient - state.previous_gradient
        objective_scale = point.gradient_scale + point.curvature_scale
        typical = largest(point.size) ** 2 / jnp.where(objective_scale > 0, objective_scale, 1)
        alpha = jnp.where(state.step_size > 0, state.step_size, typical)
        due = (state.on_face | (state.cycle_steps % self.cycle_length == 0)) & (dot(s, s) > 0)
        updated = jnp.where(dot(s, y) > 0, ratio(dot(s, s), dot(s, y)), self.step_growth * alpha)
        alpha = jnp.where(due, updated, alpha)
        # An entry that its gradient holds at a bound does not move, so a mask does not limit α.
        held = jnp.where(point.gradient > 0, point.x <= problem.lower, point.x >= problem.upper)
        steepest = largest(jnp.where(held, 0, point.gradient))
        steepest = jnp.where(steepest > 0, steepest, largest(point.gradient))
        longest = _LONGEST_MOVE * ratio(largest(point.size), steepest)
        alpha = jnp.minimum(jnp.maximum(alpha, _LEAST_STEP * typical), longest)
        return state._replace(step_size=alpha, previous_x=point.x, previous_gradient=point.gradient)

    def _any_undecided(
        self,
        problem: Problem,
        point: Point,
        projection: Projection,
        alpha: Scalar,
        global_error: Scalar,
    ) -> Flag:
        """Whether 𝒰(x) has a member. We take multipliers, gaps and E(x) relative to scales."""
        objective_scale = point.gradient_scale + point.curvature_scale
        c, z, y = point.constraints, projection.x, projection.y
        error = ratio(global_error * largest(point.size), objective_scale)
        bound_multipliers = (point.x - z) / alpha - point.gradient - point.jacobian.rmv(y)
        row_gap = jnp.where(y > 0, problem.row_upper - c, c - problem.row_lower)
        multipliers = jnp.concatenate([bound_multipliers * point.size, y * point.row_scale])
        gaps = jnp.concatenate([(z - point.x) / point.size, ratio(row_gap, point.row_scale)])
        large = jnp.abs(multipliers) >= objective_scale * error**self.multiplier_power
        return jnp.any(large & (jnp.abs(gaps) >= error**self.gap_power))

    def _phase_one(
        self, problem: Problem, iterate: Iterate, state: _State, projection: Projection
    ) -> Proposal:
        """Algorithm 2.1, with the largest of the last few values of f in place of f(x)."""
        point, noise = iterate.point, _decrease_noise(problem, iterate.point, projection)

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
            return value, value <= allowed + noise, jnp.full_like(length, self.step_shrink)

        usable = is_inside(projection.error)
        limit = iterate.budget(jnp.where(usable, _MAX_TRIALS, 0))
        search = backtrack(attempt, reference, jnp.ones_like(noise), max_trials=limit)
        state = state._replace(
            step_size=state.step_size * jnp.where(usable, 1, _FAILED_PROJECTION_SHRINK),
            cycle_steps=jnp.where(search.length < 1, 0, state.cycle_steps + 1),
            recent_objectives=jnp.append(state.recent_objectives, point.objective)[1:],
        )

        # Step 3.
        x = jnp.where(search.accepted, along(search.length), point.x)
        progressed = search.accepted & (search.trial < reference - noise)
        return Proposal(x, projection.y, state, progressed, counted(search.trials))

    def _phase_two(
        self,
        problem: Problem,
        iterate: Iterate,
        state: _State,
        projection: Projection,
        projected_gradient: Vector,
    ) -> Proposal:
        """One step of the linearly constrained optimiser, and the update of its radius."""
        point, n, y = iterate.point, iterate.point.x.size, projection.y
        noise = _decrease_noise(problem, point, projection)
        hessian = curvature(problem, point, y, jnp.ones_like(noise), self.dense_hessian_limit)
        dense = hessian.matrix is not None
        if not dense:
            # With the factor √n, the radius limits the root mean square of the relative moves.
            size = equilibrated_size(point, hessian.mv, point.gradient_scale) * n**0.5
            point = point._replace(size=size)
        forcing = jnp.clip(jnp.sqrt(iterate.error), _LEAST_FORCING, self.max_forcing)
        step = face_step(
            problem,
            point,
            y,
            hessian,
            step_size=state.step_size,
            projected_gradient=projected_gradient,
            startup=state.startup,
            radius=state.radius,
            rtol=tolerances.half_digits(noise) if dense else forcing,
            # CG needs n iterations in exact arithmetic, and a few times that with rounding.
            max_cg_iterations=iterate.budget(jnp.minimum(3 * n + 5, self.max_cg_iterations)),
            max_rounds=self.max_rounds,
            sufficient_decrease=self.sufficient_decrease,
            step_shrink=self.step_shrink,
            noise=noise,
            live=iterate.live,
        )
        radius = next_radius(
            state.radius,
            length=step.direction_norm,
            taken=step.length,
            binding=step.at_radius,
            growth=self.radius_growth,
        )
        # Neither a gradient step nor a search that a new constraint cut short tests the radius.
        radius = select(state.startup | (step.blocked & (step.length < 1)), state.radius, radius)
        # Phase two is monotone, so phase one may not return to a value above where it ends.
        cleared = jnp.full_like(state.recent_objectives, -jnp.inf)
        state = state._replace(radius=radius, recent_objectives=cleared)
        products = n if dense else step.cg_iterations
        work = counted(step.trials, 0, products, step.projection_iterations, step.cg_iterations)
        return Proposal(step.x, step.y, state, step.blocked | (step.decrease > noise), work)


def _decrease_noise(problem: Problem, point: Point, projection: Projection) -> Scalar:
    """The rounding error in a decrease of f, and its change as active rows return to a limit."""
    active, limit = active_rows(problem, point)
    gap = jnp.where(active, jnp.abs(point.constraints - limit), 0)
    multipliers, rounding = jnp.abs(projection.y), _ROW_ROUNDING * tolerances.epsilon(gap)
    # The gap counts twice, since the next point may be as far from the limit on the other side.
    return dot(multipliers, 2 * gap + rounding * point.row_scale) + objective_noise(point)
