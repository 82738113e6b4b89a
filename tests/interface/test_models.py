"""Networks of Equinox, Linen and NNX as variables, and scalars in bfloat16."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxcprox as jcp
from tests.support.checks import assert_close, distance

linen, nnx = (pytest.importorskip(f"flax.{name}") for name in ("linen", "nnx"))

INPUTS = np.random.default_rng(0).standard_normal((20, 3))
WEIGHTS = np.array([2.0, 0, -1])
misfit = lambda outputs: distance(outputs.ravel(), INPUTS @ WEIGHTS)


@pytest.fixture(autouse=True)
def _as_flax_needs():
    with jax.numpy_dtype_promotion("standard"), jax.check_tracer_leaks(False):
        yield


def test_keys_and_their_counters_pass_through():
    x0 = {"w": np.zeros(3, int), "key": jax.random.key(7), "draws": jnp.uint32(3)}
    noise = lambda x: jax.random.normal(jax.random.fold_in(x["key"], x["draws"]), (3,))
    fn = lambda x: (distance(x["w"], noise(x)), x["draws"])
    sol = jcp.path(fn, x0, [9.0, 0.0], has_aux=True)
    assert_close(sol.x["w"], [np.zeros(3), noise(x0)])
    assert sol.x["key"] == x0["key"] and sol.x["draws"].dtype == jnp.uint32
    assert sol.aux.tolist() == [3, 3] and "CONVERGED" in repr(sol)


class Network(nnx.Module):
    def __init__(self, rngs, normalised):
        dtypes = {"param_dtype": jnp.float64, "use_bias": False, "rngs": rngs}
        self.norm = nnx.BatchNorm(3, use_scale=False, epsilon=0, **dtypes) if normalised else None
        self.dropout, self.layer = nnx.Dropout(0.5, rngs=rngs), nnx.Linear(3, 1, **dtypes)

    def __call__(self, x):
        return self.layer(self.dropout(self.norm(x) if self.norm else x))


@pytest.mark.slow
def test_a_whole_nnx_model_with_dropout():
    model = Network(nnx.Rngs(0), normalised=False)
    dropped = nnx.clone(model).dropout(jnp.asarray(INPUTS))
    sol = jcp.minimize(lambda model: misfit(model(INPUTS)), model)
    assert_close(sol.x.layer.kernel[...], np.linalg.lstsq(dropped, INPUTS @ WEIGHTS)[0])
    assert sol.x.dropout.rngs.key[...] == model.dropout.rngs.key[...]
    assert sol.x.dropout.rngs.count[...] == model.dropout.rngs.count[...]


def test_only_the_parameters_of_an_nnx_model():
    model = Network(nnx.Rngs(0), normalised=True)
    model.eval()
    model.norm.var[...] = jnp.full(3, 4.0, jnp.float32)
    graph, params, rest = nnx.split(model, nnx.Param, ...)
    sol = jcp.minimize(lambda p, rest: misfit(nnx.merge(graph, p, rest)(INPUTS)), params, (rest,))
    nnx.update(model, sol.x)
    assert_close(model.layer.kernel[...], 2 * WEIGHTS, 1e-6)
    assert_close(model.norm.var[...], np.full(3, 4))


def test_only_the_parameters_of_a_linen_model():
    norm = linen.BatchNorm(use_running_average=True, use_bias=False, use_scale=False, epsilon=3)
    model = linen.Sequential([norm, linen.Dense(1, use_bias=False, param_dtype=jnp.float64)])
    rest = model.init(jax.random.key(0), INPUTS)
    params = rest.pop("params")
    sol = jcp.minimize(lambda p: misfit(model.apply({"params": p, **rest}, INPUTS)), params)
    assert_close(sol.x, 2 * WEIGHTS, 1e-6)


def test_only_some_arrays_of_an_equinox_model():
    model = eqx.nn.Linear(3, 1, key=jax.random.key(0))
    model = eqx.tree_at(lambda model: model.bias, model, jnp.ones(1))
    params, rest = eqx.partition(model, lambda leaf: leaf is model.weight)
    sol = jcp.minimize(lambda p: misfit(jax.vmap(eqx.combine(p, rest))(INPUTS)), params)
    assert_close(sol.x, np.linalg.lstsq(INPUTS, INPUTS @ WEIGHTS - 1)[0])


def test_bfloat16_scalars_are_numbers():
    half, x = jnp.bfloat16(0.5), jnp.array([3.0, -2, 0.25])
    for r, expected in [
        (jcp.L1(half), [2.5, -1.5, 0]),
        (jcp.L1Ball(half), [0.5, 0, 0]),
        (jcp.MCP(half, 6 * half), [3, -2, 0]),
    ]:
        prox = jcp.proximal(2 * half, r)
        assert_close(optax.apply_updates(x, prox.update(0 * x, prox.init(x), x)[0]), expected)
    path = lambda w: jcp.path(distance, x, w[None], x, bounds=(-half, None), tol=half / 2**20).x
    assert_close(jax.jit(path)(half), [2.5, -0.5, 0], 1e-6)
    with pytest.raises(ValueError, match=r"`weight` holds -0\.5"):
        jcp.L1(-half)
