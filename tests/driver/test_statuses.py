"""Each verdict, and what `throw` makes of it."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcprox as jcp
from jaxcprox import Status
from tests.support.checks import assert_close, distance


def rosenbrock(x):
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


START = np.array([-1.2, 1.0])


def test_converged():
    sol = jcp.minimize(rosenbrock, START, throw=False)
    assert sol.status == Status.CONVERGED and sol.success
    assert_close(sol.x, [1, 1])
    assert max(sol.kkt) <= 1e-8


def test_max_steps_returns_the_best_point():
    sol = jcp.minimize(rosenbrock, START, max_steps=3, throw=False)
    assert sol.status == Status.MAX_STEPS and not sol.success
    assert sol.stats.steps == 3
    assert_close(sol.objective, rosenbrock(sol.x))
    assert sol.objective < rosenbrock(START)


def test_stalled_on_a_wrong_gradient():
    fn = lambda x: 2 * jax.lax.stop_gradient(x**2) - x**2
    sol = jcp.minimize(fn, 1.0, throw=False)
    assert sol.status == Status.STALLED
    assert sol.objective <= 1


def test_infeasible_curved_row():
    sol = jcp.minimize(jnp.sum, jnp.ones(2), equality=lambda x: x @ x + 1, throw=False)
    assert sol.status == Status.INFEASIBLE
    assert_close(sol.x, [0, 0], 1e-3)


def test_bad_traced_values_fail():
    @jax.jit
    def status(weight, lower):
        options = {"regularizer": jcp.L1(weight), "bounds": (lower, 1.0), "throw": False}
        return jcp.minimize(distance, 0.0, 3.0, **options).status

    assert status(1.0, 0.0) == Status.CONVERGED
    assert status(-1.0, 0.0) == status(np.nan, 0.0) == status(1.0, np.nan) == Status.NONFINITE
    assert status(1.0, 2.0) == Status.INFEASIBLE


def test_throw_says_what_happened_and_keeps_the_solution():
    with pytest.raises(jcp.SolveError, match=r"MAX_STEPS after 2 steps.*`max_steps`") as caught:
        jcp.minimize(rosenbrock, START, max_steps=2)
    assert caught.value.solution.stats.steps == 2


def test_throw_under_jit():
    solve = jax.jit(lambda steps: jcp.minimize(rosenbrock, START, max_steps=steps).x)
    assert_close(solve(100), [1, 1])
    with pytest.raises(Exception, match=r"MAX_STEPS after 2 steps .*stationarity \d.*Raise"):
        jax.block_until_ready(solve(2))


def test_throw_names_the_member_even_if_only_a_gradient_is_used():
    solve = lambda target: jcp.minimize(distance, 0.0, target, solver=jcp.TMAP()).x
    subgradient_sizes = jax.jit(jax.vmap(jax.grad(solve)))
    assert_close(subgradient_sizes(np.ones(3)), np.ones(3))
    with pytest.raises(Exception, match=r"NONFINITE in member \[1\] of a batch, the first of 2"):
        jax.block_until_ready(subgradient_sizes(np.array([1, np.inf, np.nan])))


def test_a_multiplier_for_the_far_limit_certifies_nothing():
    rows = jcp.Linear([1.0], 0, 1)
    at_top = jcp.minimize(distance, 0.0, 2.0, linear=rows)
    # Just below the lower limit, the upper limit's multiplier balances the gradient exactly.
    warm_start = dataclasses.replace(at_top, x=at_top.x * -1e-12)
    assert_close(jcp.minimize(distance, 0.0, 1.0, linear=rows, warm_start=warm_start).x, 1)
