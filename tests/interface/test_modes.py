"""JAX's modes: export, the checks for NaN, and errors under `jit`."""

import logging

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcprox as jcp
from jaxcprox import NonFinite
from tests.support.checks import assert_close, distance

TARGET = np.array([3.0, -2.0, 0.4])
ON_SPHERE = np.array([2.5, -1.5, 0]) / 8.5**0.5
slow = lambda *case: pytest.param(*case, marks=pytest.mark.slow)


def on_sphere(weight, **options):
    statement = {"regularizer": jcp.L1(weight), "equality": lambda x, _: x @ x - 1}
    return jcp.minimize(distance, jnp.ones(3), TARGET, **statement, **options)


def test_a_function_that_returns_a_solution_is_exported():
    pytest.importorskip("flatbuffers")
    solve = lambda weight: on_sphere(weight, throw=False, history=True, trace=True, max_steps=30)
    stored = jax.export.export(jax.jit(solve))(0.1).serialize()
    sol = jax.export.deserialize(stored).call(0.5)
    assert isinstance(sol, jcp.Solution) and isinstance(sol.history, jcp.History) and sol.success
    assert_close(sol.x, ON_SPHERE)
    assert_close(sol.multipliers.equality, (8.5**0.5 - 1) / 2)


@pytest.mark.parametrize("wrap", [lambda f: f, slow(jax.jit)], ids=["eager", "jit"])
def test_debug_nans_does_not_blame_the_padding(wrap):
    with jax.debug_nans(True):
        sol = wrap(lambda w: on_sphere(w, history=True, trace=True, max_steps=30))(0.5)
        assert_close(sol.x, ON_SPHERE)
        assert sol.history.objective[-1] == sol.history.objective[sol.stats.steps]


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [jax.grad, lambda f: jax.grad(jax.jit(f))], ids=["eager", "jit"])
def test_debug_nans_does_not_blame_a_derivative(wrap):
    with jax.debug_nans(True):
        assert_close(wrap(lambda w: on_sphere(w).x[0])(0.5), 1.5 / 8.5**1.5)


@pytest.mark.slow
def test_debug_nans_without_jit():
    def first_entry(weight):
        loss = jcp.Huber(np.eye(2), TARGET[:2], delta=9.0, sample_weight=np.ones(2))
        sol = jcp.minimize(loss, jnp.zeros(2), regularizer=jcp.L1(weight), history=True)
        return sol.x[0] + 0 * loss(sol.x)

    with jax.check_tracer_leaks(False), jax.debug_nans(True), jax.disable_jit():
        assert_close(jax.value_and_grad(first_entry)(0.5), [2, -2])
        nearest = jcp.project(TARGET, linear=jcp.Linear(np.ones(3), 1, 1), bounds=(0, None))
        assert_close(nearest, [1, 0, 0])


def test_debug_nans_blames_the_users_operation():
    with jax.debug_nans(True), pytest.raises(FloatingPointError, match="in log"):
        jcp.minimize(lambda x: jnp.log(x - 5), 1.0, solver=jcp.TMAP(), history=True)


def test_nonfinite_names_the_function_or_the_derivative():
    @jax.jit
    def solve(shifts, weight, x0, entry):
        # A shift of 0 makes the derivative infinite at x = 1, and one of −1 the value NaN.
        root = lambda k, x: jnp.sqrt(shifts[k] + (x[0] - 1) ** 2)
        return jcp.minimize(
            lambda x: root(0, x) + x @ x,
            jnp.stack([1.0, x0]),
            regularizer=jcp.L1(weight),
            equality=lambda x: root(1, x) + x[1] - 2,
            inequality=lambda x: root(2, x) - 9,
            linear=jcp.Linear(jnp.stack([entry, 1.0]), upper=9),
        ).x

    healthy = {"shifts": np.ones(3), "weight": 0.1, "x0": 0.0, "entry": 1.0}
    assert np.isfinite(solve(**healthy)).all()
    for change, message in [
        ({"shifts": np.array([-1.0, 1, 1])}, "The value of `fn`"),
        ({"shifts": np.array([0.0, 1, 1])}, "The gradient of `fn`"),
        ({"shifts": np.array([1.0, -1, 1])}, "The value of `equality`"),
        ({"shifts": np.array([1.0, 0, 1])}, "The Jacobian of `equality`"),
        ({"shifts": np.array([1.0, 1, -1])}, "The value of `inequality`"),
        ({"shifts": np.array([1.0, 1, 0])}, "The Jacobian of `inequality`"),
        ({"entry": np.nan}, "`linear`"),
        ({"x0": np.nan}, "x is NaN"),
        ({"weight": -1.0}, "parameter of `regularizer`"),
    ]:
        with pytest.raises(jcp.SolveError, match=f"NONFINITE.*{message}"):
            jcp.checked(solve)(**healthy | change)


def test_a_failure_under_jit_is_said_once_and_can_be_caught(caplog):
    solve = jax.jit(lambda shift: jcp.minimize(lambda x: jnp.cosh(x - shift), 0.0).x)
    assert_close(jcp.checked(solve)(1.0), 1)
    with caplog.at_level(logging.DEBUG, "jax._src.callback"):
        for _ in range(2):
            with pytest.raises((jax.errors.JaxRuntimeError, ValueError)) as raw:
                jax.block_until_ready(solve(np.nan))
            assert str(raw.value).count("The solve ended with NONFINITE") == 1
            with pytest.raises(jcp.SolveError, match=r"^The solve ended with NONFINITE") as short:
                jcp.checked(solve)(np.nan)
            assert "\n" not in str(short.value) and short.value.__context__ is None
    assert not caplog.records
    with pytest.raises(ValueError, match="`tol`"):
        jcp.checked(lambda: jcp.minimize(jnp.cosh, 0.0, tol=2))()


def test_the_cause_is_in_the_solution_only_after_such_a_failure():
    solve = lambda x0: jcp.minimize(lambda x: x - 2 * jnp.sqrt(x), x0, throw=False)
    assert NonFinite(solve(-1.0).nonfinite) is NonFinite.OBJECTIVE
    assert solve(9.0).success and solve(9.0).nonfinite == NonFinite.NOTHING
