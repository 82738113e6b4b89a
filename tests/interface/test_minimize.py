"""The shapes of input and output, warm starts, and compiling once."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcprox as jcp
from tests.support import models
from tests.support.checks import assert_close, distance


def test_pytrees_with_a_regularizer_for_each_leaf():
    target = {"a": jnp.array([3.0, -0.5]), "b": (jnp.array([[3.0, 4.0]]), jnp.array(2.0))}
    sol = jcp.minimize(
        lambda x: sum(jax.tree.leaves(jax.tree.map(distance, x, target))),
        jax.tree.map(jnp.zeros_like, target),
        regularizer={"a": jcp.L1(1.0), "b": (jcp.GroupL2(2.5), None)},
        inequality=lambda x: {"cap": x["b"][1] - 1, "slack": x["a"] - 10},
        bounds=(None, {"a": 1.5, "b": None}),
    )
    assert jax.tree.structure(sol.x) == jax.tree.structure(target)
    assert_close(sol.x, [1.5, 0, 1.5, 2, 1])
    assert_close(sol.multipliers.inequality["cap"], 1)
    assert_close(sol.multipliers.inequality["slack"], [0, 0])
    assert_close(sol.multipliers.bounds, [0.5, 0, 0, 0, 0])
    assert sol.multipliers.equality is None and sol.multipliers.linear is None


def test_equinox_model_as_x():
    model = eqx.nn.MLP(2, "scalar", 1, 0, key=jax.random.key(0))
    inputs = np.random.default_rng(0).standard_normal((20, 2))
    fn = lambda model, inputs: distance(jax.vmap(model)(inputs), inputs @ np.array([2.0, -1]) + 3)
    fitted = jcp.minimize(fn, model, inputs).x
    assert_close(fitted(jnp.ones(2)), 4)


@pytest.mark.parametrize("start", [[0, 1], np.array([0, 1]), jnp.array([0, 1]), [0.0, 1.0]])
def test_starts_are_converted(start):
    sol = jcp.minimize(distance, start, jnp.array([0.5, 2]))
    assert sol.x.dtype == jnp.float64
    assert_close(sol.x, [0.5, 2])


@pytest.mark.parametrize("x64", [True, False])
def test_float32_stays_float32(x64):
    with jax.enable_x64(x64):
        sol = jcp.minimize(
            distance,
            np.ones(3, np.float32),
            np.float32([4, 5, 0.5]),
            regularizer=jcp.L1(1.0),
            equality=lambda x, _: x @ x - 1,
        )
    assert {v.dtype for v in (sol.x, sol.objective, sol.multipliers.equality, *sol.kkt)} == {
        np.dtype("float32")
    }
    assert_close(sol.x, [0.6, 0.8, 0], 1e-4)


def test_warm_start():
    p = models.parameters(0)
    cold = models.solve("l1", p)
    again = models.solve("l1", p, warm_start=cold)
    assert again.stats.steps <= 1
    assert_close(again.x, cold.x)

    p["weight"] *= 1.01
    cold, warm = models.solve("l1", p), models.solve("l1", p, warm_start=again)
    assert_close(warm.x, cold.x)
    assert warm.stats.steps <= 3 < cold.stats.steps


def test_history_and_progress(capsys):
    fn = lambda x: jnp.sum(jnp.cosh(x - 2))
    options = {"history": True, "progress": True, "max_steps": 30}
    sol = jcp.minimize(fn, jnp.zeros(2), regularizer=jcp.L1(1.0), **options)
    steps, history = int(sol.stats.steps), sol.history
    assert history.objective.shape == (31,)
    assert_close(history.objective[np.array([0, steps])], [2 * np.cosh(2), sol.objective])
    assert np.isnan(history.objective[steps + 1 :]).all()
    # The last step gains more digits than a linear rate would.
    errors = history.stationarity
    assert errors[steps] <= errors[steps - 1] ** 1.5 + 1e-15
    jax.effects_barrier()
    assert f"[############] step {steps:4d}" in capsys.readouterr().err


ONES = np.ones(3)


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"fn": lambda x: x}, r"`fn` returned shape \(3,\)"),
        ({"fn": 3}, "`fn` is a int"),
        ({"x0": ONES * 1j}, "`x0` has dtype complex"),
        ({"x0": ONES.astype(np.float16)}, "Cast it to float32"),
        ({"x0": []}, "`x0` holds no numbers"),
        ({"bounds": (1, 0)}, "`bounds` has lower limit 1"),
        ({"bounds": (np.zeros(2), None)}, r"`bounds` has shape \(2,\)"),
        ({"x0": {"a": ONES}, "bounds": ({"b": 0}, None)}, "`bounds` has the structure"),
        ({"bounds": [(0, 1)] * 3}, "SciPy's list"),
        ({"x0": ONES[:2], "bounds": [(0, 1), (2, 3)]}, "could be"),
        ({"equality": {"type": "eq"}}, "SciPy's dictionaries"),
        ({"linear": jcp.Linear(np.ones((1, 2)))}, "x has 3 entries"),
        ({"linear": np.ones((1, 3))}, r"Pass Linear\("),
        ({"regularizer": 0.1}, "`regularizer` holds a number"),
        ({"regularizer": jcp.L1(np.ones(2))}, r"`weight` has shape \(2,\)"),
        ({"regularizer": {"a": jcp.L1(1)}}, "`regularizer` has the structure"),
        ({"regularizer": jcp.L1({"a": 1})}, "`weight` holds a dict"),
        ({"regularizer": jcp.Nuclear(1)}, "needs matrices"),
        ({"regularizer": jcp.GroupL2(1, axis=1)}, "`axis` is 1"),
        ({"solver": "ipopt"}, "`solver` is 'ipopt'"),
        ({"tol": 0}, "`tol` is 0"),
        (
            {"x0": ONES.astype(np.float32), "tol": 1e-12, "working_dtype": np.float32},
            "float32 cannot reach",
        ),
        ({"working_dtype": np.float32}, "`working_dtype` is .*Pass jnp.float64 or None"),
        ({"tol": 1e-17}, "float64 cannot reach"),
        ({"max_steps": -1}, "`max_steps` is -1"),
        ({"warm_start": ONES}, "goes in `x0`"),
    ],
)
def test_mistakes_name_the_argument(keywords, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jcp.minimize(**{"fn": jnp.sum, "x0": ONES, **keywords})


def test_warm_start_from_another_problem():
    other = jcp.minimize(distance, [0, 1], jnp.array([0.5, 2]))
    with pytest.raises(ValueError, match="`warm_start` comes from another problem"):
        jcp.minimize(jnp.sum, ONES, warm_start=other)


@pytest.mark.parametrize("weight", [-1, np.nan, np.array([1, -1])])
def test_negative_weights(weight):
    with pytest.raises(ValueError, match="at least 0"):
        jcp.L1(weight)
