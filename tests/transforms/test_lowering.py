"""The solver is traced when it is lowered, for its platform and its batch."""

import re
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse

import jaxcprox as jcp
from jaxcprox.transforms.lowering import lowering_for
from tests.support.checks import assert_close, distance
from tests.support.control import pendulum
from tests.support.regression import dataset

MEMBERS = 7
A, B, Y = dataset(0, 300, 60)
TARGET = np.array([3.0, -2.0, 0.4])
slow = lambda *case: pytest.param(*case, marks=pytest.mark.slow)


def solve(fn, n, **options):
    return jcp.minimize(fn, jnp.ones(n), throw=False, **options)


rows = lambda t: jcp.Linear(A[:40], upper=t)
PROBLEMS = {
    "sweep": lambda t: solve(jcp.Logistic(A, Y), 60, regularizer=jcp.L1(t)),
    "sparse": lambda t: solve(jcp.Huber(sparse.csr_array(A), t * B), 60, regularizer=jcp.L1(0.1)),
    "own data": lambda t: solve(jcp.LeastSquares(t * A, B, sample_weight=t + B**2), 60),
    "QP": lambda t: solve(lambda x: distance(A @ x, B), 60, linear=rows(t)),
    "polyhedron": lambda t: solve(lambda x: jnp.sum(jnp.cosh(A @ x)), 60, linear=rows(t)),
    "control": lambda t: pendulum(jnp.stack([t, t]), jnp.ones(3), throw=False, smoothing=0.1),
    "fused": lambda t: solve(lambda x: distance(x, B), 300, regularizer=jcp.TotalVariation(t)),
}


def loops_over_members(problem, platform):
    total = lambda t: jnp.sum(jax.tree.leaves(problem(t).x)[0] ** 3)
    with jax.enable_x64(False), jax.check_tracer_leaks(False):
        exported = jax.export.export(jax.jit(jax.vmap(jax.grad(total))), platforms=[platform])
        text = exported(np.ones(MEMBERS, np.float32)).mlir_module()
    # Such a loop has a counter that runs up to their number.
    found, limits = False, {}
    for line in text.splitlines():
        if constant := re.search(r"(%\w+) = stablehlo.constant dense<(\d+)> : tensor<i\d+>", line):
            limits[constant[1]] = int(constant[2])
        elif test := re.search(r"compare +LT, %iterArg\w*, (%\w+),", line):
            found |= limits.get(test[1]) == MEMBERS
    return found


@pytest.mark.parametrize("name", ["sweep", *map(slow, list(PROBLEMS)[1:])])
def test_only_a_cpu_loops_over_the_members_of_a_batch(name):
    problem = PROBLEMS[name]
    assert loops_over_members(problem, "cpu") and not loops_over_members(problem, "cuda")


@pytest.mark.slow
def test_a_gpu_does_not_loop_over_folds_that_share_tall_data():
    folds = lambda t: solve(jcp.LeastSquares(A, B, sample_weight=t + B**2), 60)
    assert not loops_over_members(folds, "cuda")


def test_no_module_asks_for_the_default_backend():
    sources = list(Path(jcp.__file__).parent.rglob("*.py"))
    assert sources and not [v for v in sources if "default_backend" in v.read_text("utf-8")]


def shrunk(weight):
    loss = jcp.LeastSquares(3**0.5 * np.eye(3), 3**0.5 * TARGET)
    return jcp.minimize(loss, jnp.zeros(3), regularizer=jcp.L1(weight), throw=False).x


def test_one_export_for_several_platforms_and_any_size_of_batch():
    weights = jax.ShapeDtypeStruct(jax.export.symbolic_shape("members"), float)
    exported = jax.export.export(jax.jit(jax.vmap(shrunk)), platforms=["cpu", "cuda"])(weights)
    assert_close(exported.call(np.array([1.0, 2.5])), [2, -1, 0, 0.5, 0, 0])


class Counted(jcp.ProxNewton):
    traces = []  # noqa: RUF012

    def step(self, problem, iterate, state):
        self.traces.append(None)
        return super().step(problem, iterate, state)


def test_the_solver_is_traced_at_the_lowering_and_only_once():
    fresh = lambda: jax.jit(jax.vmap(lambda t: jcp.minimize(distance, 0.0, t, solver=Counted()).x))
    traced = fresh().trace(TARGET)
    assert not Counted.traces
    traced.lower()
    assert len(Counted.traces) == 1
    assert_close(fresh()(TARGET), TARGET)
    assert len(Counted.traces) == 1


def test_errors_are_raised_at_the_call():
    call = lambda: jcp.minimize(distance, jnp.zeros(3), TARGET, regularizer=jcp.L1(np.ones(2)))
    with pytest.raises(ValueError, match="`weight`"):
        jax.eval_shape(call)


def test_a_method_of_the_users_class_may_capture_a_tracer():
    def solve(weight):
        class Captured(jcp.Regularizer):
            def value(self, x):
                return weight * jnp.sum(jnp.abs(x))

            def prox(self, x, step):
                return x - jnp.clip(x, -weight * step, weight * step)

        return jcp.path(distance, jnp.zeros(3), [9.0, 1.0], TARGET, Captured()).x[1]

    with jax.check_tracer_leaks(False):
        assert_close(jax.jit(jax.vmap(solve))(np.array([1.0, 2.5])), [2, -1, 0, 0.5, 0, 0])


@pytest.mark.cpu
def test_an_objective_may_sum_over_the_devices_of_a_shard_map():
    def mean(own):
        return jcp.minimize(lambda x: jax.lax.psum(distance(x, own), "rows"), 0.0, throw=False).x

    mesh = jax.make_mesh((4,), ("rows",), (jax.sharding.AxisType.Auto,))
    specs = {"mesh": mesh, "in_specs": jax.P("rows"), "out_specs": jax.P(), "check_vma": False}
    assert_close(jax.jit(jax.shard_map(mean, **specs))(np.tile([1.0, 4], 4)), 2.5)


@pytest.mark.gpu
def test_total_variation_by_splitting_agrees_with_the_scan(dtype):
    rng = np.random.default_rng(0)
    signals = rng.normal(size=(6, 20)).repeat(25, axis=1) + rng.normal(size=(6, 500)) / 2
    signals[0], signals[1], signals[2] = np.arange(500) // 50, 3, signals[2] + 1e3
    prox = lambda weight: jcp.TotalVariation(weight, axis=1).prox(signals.astype(dtype), 1.0)
    for weight in (0.1, 2.0, 1e3, rng.choice([0, 0.5, 3, np.inf], 499)):
        with lowering_for("cuda"):
            found = prox(weight)
        with lowering_for("cpu"), jax.default_device(jax.devices("cpu")[0]):
            assert_close(found, prox(weight), 100 * np.finfo(dtype).eps)


WITHOUT_PYMETIS = """
import sys; sys.modules["pymetis"] = None
import jax, jax.numpy as jnp, jaxcprox as jcp
jax.config.update("jax_disable_most_optimizations", True)
fn, chain = lambda x: jnp.sum((x - jnp.arange(200)) ** 2), lambda x: jnp.diff(x)
x = jcp.minimize(fn, jnp.zeros(200), equality=chain, solver=jcp.InteriorPoint()).x
print(x.min(), x.max())
"""


@pytest.mark.slow
def test_a_sparse_problem_is_solved_without_pymetis():
    output = subprocess.check_output([sys.executable, "-c", WITHOUT_PYMETIS], text=True)
    assert_close(np.array(output.split(), float), [99.5, 99.5], 1e-4)
