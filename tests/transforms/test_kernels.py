"""Bounds on the number of kernels in typical programs, and the rewrite that saves some."""

from importlib import metadata

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcprox as jcp
from jaxcprox.transforms.compaction import compacted
from jaxcprox.transforms.jaxprs import evaluated

pytestmark = pytest.mark.cpu


def kernels(fn, *shapes):
    """As XLA compiles `fn` by default, which is not how the other tests run it."""
    old = metadata.version("jaxlib").startswith("0.10.")
    lowered = jax.jit(fn).lower(*map(jnp.ones, shapes))
    program = lowered.compile({"xla_cpu_use_fusion_emitters": True} if old else None)
    return program.as_text().count(" fusion(")


def test_a_small_problem_with_l1_and_an_equality():
    def solve(weight):
        fn = lambda x: jnp.sum((x - jnp.array([3.0, -2.0, 0.4])) ** 2) / 2
        options = {"regularizer": jcp.L1(weight), "equality": lambda x: x @ x - 1}
        return jcp.minimize(fn, jnp.ones(3), **options, throw=False).x

    assert kernels(solve, ()) <= 195


@pytest.mark.parametrize("spelling", ["linear", pytest.param("inequality", marks=pytest.mark.slow)])
def test_the_gradient_through_a_batch_of_qps(spelling):
    def solve(P, q, G, h):
        rows = jcp.Linear(G, upper=h) if spelling == "linear" else lambda x: G @ x - h
        fn = lambda x: x @ P @ x / 2 + q @ x
        return jcp.minimize(fn, jnp.zeros(50), **{spelling: rows}, throw=False).x

    gradient = jax.grad(lambda *data: jnp.sum(jax.vmap(solve)(*data) ** 2), range(4))
    assert kernels(gradient, *2 * [(128, 50, 50), (128, 50)]) <= 565


def test_the_gradient_through_a_batch_of_simplex_projections():
    total = jcp.Linear(np.ones((1, 50)), 1, 1)
    project = lambda x: jcp.project(x, linear=total, bounds=(0, None), throw=False)
    assert kernels(jax.grad(lambda x: jnp.sum(jax.vmap(project)(x) ** 2)), (1024, 50)) <= 60


def nested_loops(x, count):
    """It closes over values of every kind, and carries NaN, −0 and a large integer."""
    scale, constant, flags = x / 3, jnp.arange(1, 4, dtype=x.dtype), x > 0

    def inner(state):
        k, v, big = state
        return k + 1, jnp.where(flags, v * scale, v - constant), big - 1

    def outer(state):
        k, v, odd, big = state
        _, w, big = jax.lax.while_loop(lambda state: state[0] < k, inner, (0 * k, v, big))
        v, odd = jax.lax.cond(k % 2 == 0, lambda: (w + scale, odd), lambda: (w * constant, -odd))
        return k + 1, v, odd, big

    start = 0 * count, x, jnp.array([np.nan, -0.0], x.dtype), jnp.iinfo(count.dtype).max - count
    return jax.lax.while_loop(lambda state: state[0] < count, outer, start)


def test_compaction_changes_no_bit(dtype):
    inputs = jnp.array([1.5, -3, 0.75], dtype), jnp.array(5)
    traced = jax.make_jaxpr(nested_loops)(*inputs)
    whole = traced.jaxpr.replace(constvars=[], invars=traced.jaxpr.constvars + traced.jaxpr.invars)
    compact = compacted(whole)
    (loop,) = (e for e in compact.eqns if e.primitive.name == "while")
    assert len(loop.outvars) == 1
    before, after = (evaluated(jaxpr, *traced.consts, *inputs) for jaxpr in (whole, compact))
    assert [np.asarray(v).tobytes() for v in before] == [np.asarray(v).tobytes() for v in after]
