"""One test for each rule of the verdict, which shows what that rule is for."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcprox as jcp
from jaxcprox import Status
from jaxcprox.driver import confirmation, kkt
from jaxcprox.driver.measurement import Trajectory, measure
from jaxcprox.problem.scales import Scales
from jaxcprox.solvers.base import Proposal, counted
from tests.support.checks import distance
from tests.support.stepping import Scripted, standard_form

pytestmark = pytest.mark.usefixtures("inside_a_solve")
single = pytest.mark.parametrize("dtype", [np.float32], indirect=True)
TOL = 1e-8


def measured(problem, x, y=(), *, start=None, stalled=0, warm=False, steps=1, **scales):
    """x as the loop sees it after a step from `start`, and what the loop remembers."""
    x, y = jnp.asarray(x, float), jnp.asarray(y, float)
    start = x if start is None else jnp.asarray(start, float)
    last = Trajectory.before(problem, start, Scales.at_start(problem, start)._replace(**scales))
    proposal = Proposal(x, y, None, jnp.array(not stalled), counted())
    settings = {"stalled_steps": stalled, "distance": 0.0, "warm": warm}

    @jax.jit
    def run(settings):
        here, after = measure(
            problem,
            proposal,
            last._replace(steps=jnp.array(steps)),
            jnp.array(TOL),
            **settings,
            second_order=True,
        )
        return here._replace(problem=None), after

    return run(settings)


def passes(*args, **options):
    return kkt.worst(measured(*args, **options)[0].test.kkt) <= TOL


def scripted(fn, start, points, progress, **options):
    solver = Scripted(np.asarray(points, float), np.full(len(points), progress))
    return jcp.minimize(fn, start, solver=solver, throw=False, **options)


class TestErrorModel:
    def test_units_give_each_variable_a_like_effect(self):
        problem = standard_form(lambda x: distance(x * np.array([1, 1e9]), 1.0), [0, 0])
        unit = measured(problem, [0, 0], steps=0)[1].scales.unit
        assert 1e-10 < unit[1] / unit[0] < 1e-7

    def test_a_point_that_upsets_the_units_is_measured_again(self):
        final = lambda k: (
            measured(standard_form(lambda x: distance(k * x, 1.0), [0]), [0], steps=0)[0].final
        )
        assert final(1.0) and not final(1e9)

    def test_a_warm_start_keeps_its_units_only_if_it_passes_again(self):
        problem, old = standard_form(lambda x: distance(x, 1e-9), [0]), jnp.ones(1)
        unit = lambda x: measured(problem, [x], steps=0, warm=True, unit=old)[1].scales.unit[0]
        assert unit(1e-9) == 1 and unit(2e-9) < 1e-6

    def test_x_may_be_off_by_its_rounding_error_and_the_origin_adds_no_more(self):
        problem, far = standard_form(lambda x: distance(x, 1e9), [0]), 1e9
        assert passes(problem, [np.nextafter(far, 0)])
        assert not passes(problem, [far + 1e-4], start=[far + 1])

    def test_a_tiny_entry_is_forgiven_only_once_x_has_stopped_moving(self):
        problem = standard_form(lambda x: distance(x, np.array([1.0, 0.0])), [0, 0])
        at = {"x": [1, 1e-17], "start": [1, 0]}
        assert passes(problem, **at, stalled=2) and not passes(problem, **at)

    def test_the_noise_of_a_function_is_measured(self):
        def error(offset):
            slope = lambda x: jax.lax.optimization_barrier(x + offset) - offset - 0.3
            fn = lambda x: jnp.sum(jnp.cosh(slope(x)))
            here = measured(standard_form(fn, [0]), [0.3], start=[0.3 + 1e-6], stalled=1)[0]
            return here.point.gradient_error[0]

        assert error(0.0) < 1e-13 and 1e-12 < error(1e5) < 1e-9

    def test_a_row_of_vanished_entries_has_a_floor_unless_it_has_a_limit(self):
        row = lambda limit: jcp.Linear(np.ones((1, 2)), limit, limit)
        here = lambda limit: measured(
            standard_form(jnp.sum, [0, 0], linear=row(limit)), [3e-9, 0], [0], start=[1, 1]
        )[0]
        assert here(0.0).test.kkt.feasibility <= TOL < here(1e-9).test.kkt.feasibility

    def test_a_constant_row_may_miss_by_rounding(self):
        row = lambda miss: jcp.Linear(np.zeros((1, 1)), miss, miss)
        problem = lambda miss: standard_form(lambda x: x @ x, [0], linear=row(miss))
        assert passes(problem(1e-16), [0], [0]) and not passes(problem(1e-10), [0], [0])

    @single
    def test_limits_move_only_by_the_rounding_of_the_data(self, dtype):
        def status(gap):
            limits = np.array([1, 1 + gap], dtype)
            rows = jcp.Linear(np.ones((2, 2), dtype), limits, limits)
            return jcp.minimize(lambda x: x @ x, jnp.zeros(2), linear=rows, throw=False).status

        assert status(2e-7) == Status.CONVERGED and status(1e-3) == Status.INFEASIBLE

    @single
    def test_a_rounded_singular_hessian_is_not_indefinite(self, dtype):
        factor = np.random.default_rng(0).normal(size=(2, 6))
        P, q = (factor.T @ factor).astype(dtype), factor.sum(axis=0).astype(dtype)
        assert np.linalg.eigvalsh(P.astype(float))[0] < 0
        sol = jcp.minimize(lambda x: x @ P @ x / 2 - q @ x, jnp.zeros(6))
        np.testing.assert_allclose(factor @ sol.x, 1, rtol=1e-4)

    def test_a_bound_with_an_infinite_slope_is_found(self):
        fn = lambda x: x[0] * jnp.log(x[0]) + x[1] ** 4
        problem = standard_form(fn, [1, 1], bounds=(np.array([0, -np.inf]), None))
        assert measured(problem, [1, 1], steps=0)[0].scales.singular[0].tolist() == [True, False]


class TestCertificate:
    def test_each_entry_is_judged_by_its_own_terms(self):
        fn, limits = lambda x: 1e20 * x[0] + (x[1] - 1) ** 2, (0.0, None)
        problem = standard_form(fn, [0, 0], bounds=limits)
        assert passes(problem, [0, 1]) and not passes(problem, [0, 1.001])

    def test_an_entry_without_a_cost_borrows_the_weakest_one(self):
        rows = jcp.Linear(np.eye(2), np.ones(2), np.ones(2))
        problem = standard_form(lambda x: x[0], [0, 0], linear=rows)
        assert passes(problem, [1, 1], [-1, 1e-16]) and not passes(problem, [1, 1], [-1, 1e-4])

    def test_a_multiplier_counts_only_at_its_own_limit(self):
        problem = lambda upper: standard_form(jnp.sum, [0], linear=jcp.Linear(np.eye(1), 1, upper))
        assert passes(problem(2), [1], [-1]) and not passes(problem(2), [2], [-1])

    def test_infeasible_needs_weights_whose_sum_no_move_reduces(self):
        def proves(tilt):
            rows = jcp.Linear(np.array([[1, 1], [1, 1 + tilt]]), np.array([1, -np.inf]), [1, 0.9])
            problem = standard_form(jnp.sum, [0, 0], linear=rows)
            point = measured(problem, [0.5, 0.45], [0, 0])[0].point
            return kkt.proves_infeasible(problem, point, jnp.array([-1.0, 1.0]), jnp.array(TOL))

        assert proves(0.0) and not proves(1e-5)

    def test_unbounded_needs_a_far_point_and_a_falling_objective(self):
        status = lambda fn: scripted(fn, 1.0, [1e30] * 9, False).status
        assert status(jnp.negative) == Status.UNBOUNDED
        assert status(jnp.reciprocal) == Status.STALLED

    def test_a_loss_is_unbounded_only_along_a_ray_that_r_allows(self):
        loss = jcp.Logistic(np.array([[-1.0], [1.0]]), np.array([0, 1]))
        status = lambda w: (
            jcp.minimize(loss, np.zeros(1), regularizer=jcp.L1(w), throw=False).status
        )
        assert status(0.0) == Status.UNBOUNDED and status(1e-6) == Status.CONVERGED


class TestConfirmation:
    def test_a_newton_step_follows_a_slope_that_the_allowance_hides(self):
        fn = lambda x: 1e14 * (x[0] - x[1]) ** 2 + (x[0] + x[1] - 2) ** 2
        start, last = np.full(2, 1.001), Proposal(None, None, None, True, None)
        here = measured(standard_form(fn, start), start, stalled=1)[0]
        assert kkt.worst(here.test.kkt) <= TOL and confirmation.is_due(here, last, TOL)

    def test_huge_multipliers_that_cancel_are_doubted(self):
        problem = standard_form(jnp.sum, [0], linear=jcp.Linear(np.ones((2, 1)), 1, 1))
        drowned = lambda y: measured(problem, [1], y)[0].test.drowned
        assert drowned([1e12, -1e12]) and not drowned([-1, 0])

    @pytest.mark.parametrize("solver", [jcp.ProxNewton, jcp.TMAP, jcp.InteriorPoint])
    def test_a_saddle_point_is_left(self, solver):
        sol = jcp.minimize(lambda x: (x[0] * x[1] - 1) ** 2, np.zeros(2), solver=solver())
        assert sol.objective < 1e-12


class TestMonitor:
    def test_a_failure_returns_the_best_point(self):
        sol = scripted(jnp.cosh, 3.0, [1.0, 2.0], True, max_steps=2)
        assert sol.status == Status.MAX_STEPS and sol.x == 1

    def test_steps_without_progress_end_the_solve(self):
        sol = scripted(jnp.cosh, 3.0, [3.0] * 20, False)
        assert sol.status == Status.STALLED and sol.stats.steps == 6

    def test_only_a_stall_loosens_the_test(self):
        # Near enough to be accepted, but not to end the solve at once.
        fn, near = lambda x: distance(x, 1.0), [1 + 3e-11] * 12
        sol = scripted(fn, 3.0, near, False)
        assert sol.success and 1e-8 < sol.kkt.stationarity < 1e-6
        assert scripted(fn, 3.0, near, True, max_steps=9).status == Status.MAX_STEPS
        assert scripted(fn, 3.0, near, False, tol=1e-8).status == Status.STALLED

    def test_a_step_to_where_f_is_not_finite_is_halved(self):
        sol = scripted(lambda x: x - jnp.log(x), 3.0, [-1.0], True)
        assert sol.success and sol.x == 1

    def test_traced_input_is_checked_before_any_step(self):
        solve = jax.jit(lambda low: jcp.minimize(jnp.cosh, 0.0, bounds=(low, 1.0), throw=False))
        assert solve(np.nan).status == Status.NONFINITE and solve(2.0).status == Status.INFEASIBLE
        assert solve(2.0).stats.steps == 0
