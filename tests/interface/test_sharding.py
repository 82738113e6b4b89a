"""Four virtual devices, and two processes, against one device."""

import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import jaxcprox as jcp
from jaxcprox.examples import many_processes
from tests.support.checks import assert_close, distance
from tests.support.regression import dataset

pytestmark = pytest.mark.cpu
ROWS = PartitionSpec("rows")
either_mesh = pytest.mark.parametrize("kind", [AxisType.Auto, AxisType.Explicit], ids=str)


def mesh_of(kind):
    return jax.make_mesh((4,), ("rows",), (kind,))


def on_sphere(target):
    statement = {"regularizer": jcp.L1(0.2), "equality": lambda x, _: x @ x - 1, "throw": False}
    return jcp.minimize(distance, jnp.ones(5), target, **statement).x


TARGETS = np.random.default_rng(0).standard_normal((8, 5))
SHRUNK = TARGETS - np.clip(TARGETS, -0.2, 0.2)
ON_SPHERE = SHRUNK / np.linalg.norm(SHRUNK, axis=1, keepdims=True)


@either_mesh
def test_a_sharded_batch(kind):
    found = jax.jit(jax.vmap(on_sphere))(
        jax.device_put(TARGETS, NamedSharding(mesh_of(kind), ROWS))
    )
    assert_close(np.asarray(found), ON_SPHERE)
    assert {shard.data.shape for shard in found.addressable_shards} == {(2, 5)}


def test_shard_map():
    specs = {"mesh": mesh_of(AxisType.Auto), "in_specs": ROWS, "out_specs": ROWS}
    with pytest.raises(ValueError, match="check_vma=False"):
        jax.jit(jax.shard_map(jax.vmap(on_sphere), **specs))(TARGETS)
    captured = lambda rows: jcp.minimize(lambda x: distance(x, rows), jnp.zeros((2, 5))).x
    with pytest.raises(ValueError, match="check_vma=False"):
        jax.jit(jax.shard_map(captured, **specs))(TARGETS)
    solve = jax.jit(jax.shard_map(jax.vmap(on_sphere), **specs, check_vma=False))
    assert_close(np.asarray(solve(TARGETS)), ON_SPHERE)


def structured(A, b):
    loss = jcp.LeastSquares(A, b, fit_intercept=True)
    return jcp.minimize(loss, jnp.zeros(100), regularizer=jcp.L1(0.05), throw=False).x


def constrained(A, b):
    statement = {"regularizer": jcp.L1(0.05), "equality": lambda x, *_: x @ x - 1, "throw": False}
    return jcp.minimize(
        lambda x, A, b: distance(A @ x, b) / b.size, jnp.ones(100), (A, b), **statement
    ).x


@pytest.mark.parametrize(
    ("solve", "kind"), [(structured, AxisType.Explicit), (constrained, AxisType.Auto)]
)
def test_data_sharded_by_rows_is_never_gathered(solve, kind):
    A, b, _ = dataset(0, 1204, 100)
    both = jax.jit(jax.value_and_grad(lambda A, b: jnp.sum(jnp.sin(solve(A, b))), argnums=1))
    sharded = jax.device_put((A, b), NamedSharding(mesh_of(kind), ROWS))
    program = both.lower(*sharded).compile()
    expected = jax.device_get(both(A, b))
    assert expected[1].any()
    assert_close(jax.device_get(program(*sharded)), np.hstack(expected))

    text = program.as_text()
    assert "f64[301,100]" in text and "all-reduce" in text
    assert not re.search(r"f64\[[\d,]*\b1204\b", text), "some array has all the samples"
    assert not re.search("all-gather|all-to-all|collective-permute", text)


def test_two_processes():
    command = [sys.executable, "-m", many_processes.__name__]
    output = subprocess.run(command, capture_output=True, text=True, timeout=600, check=True).stdout
    assert "CONVERGED on 2 processes" in output
    A, b = map(np.concatenate, zip(*map(many_processes.local_data, range(2)), strict=True))
    x = np.array(re.search("x: (.*)", output)[1].split(), float)
    assert_close(x, many_processes.lasso(A, b).x, 1e-4)
    size = np.maximum(np.abs(A) - many_processes.WEIGHT, 0).mean()
    assert_close(float(re.search("batch: (.*)", output)[1]), size, 1e-4)
