"""What can be shown about GPUs and TPUs without one: the programs that JAX lowers for them."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse

import jaxcprox as jcp
from tests.support.control import pendulum
from tests.support.regression import dataset
from tests.support.solvers import every_solver

A, B, Y = dataset(0, 300, 120)


def check_lowering(solve):
    """`solve` maps a float32 scalar to a Solution."""
    batch = jax.jit(
        jax.vmap(jax.value_and_grad(lambda t: jnp.sum(jax.tree.leaves(solve(t).x)[0] ** 3)))
    )
    for platform in ("cuda", "tpu"):
        exported = jax.export.export(batch, platforms=[platform])(np.ones(3, np.float32))
        text = exported.mlir_module()
        assert "stablehlo.while" in text
        assert not re.search(r"custom_call @\w*(callback|lapack)|stablehlo\.(send|recv)", text)
        assert bool(re.search(r"[x<]f64>", text)) == (platform == "cuda")
        products = re.findall(r"stablehlo\.dot_general.*", text)
        assert products and all("[HIGHEST, HIGHEST]" in line for line in products)


@pytest.fixture(autouse=True)
def _default_settings():
    with jax.enable_x64(False):
        yield
        assert jax.config.jax_default_matmul_precision is None


def widest_statement(solver, t):
    statement = {"bounds": (-1.0, t)}
    if not isinstance(solver, jcp.PASA):
        statement["regularizer"] = jcp.L1(t)
    if not isinstance(solver, jcp.TMAP):
        statement["linear"] = jcp.Linear(np.ones((2, 120)), 0, t)
    if not isinstance(solver, jcp.TMAP | jcp.PASA):
        statement["equality"] = lambda x: x @ x - t
    return statement


def objective(x):
    return jnp.sum(jnp.cosh(A @ x - B))


@every_solver
def test_each_solver_lowers(solver):
    options = {"solver": solver, "throw": False}
    check_lowering(
        lambda t: jcp.minimize(objective, np.ones(120), **widest_statement(solver, t), **options)
    )


def test_the_matrix_free_path_lowers():
    options = {"matrix_free": True, "throw": False}
    check_lowering(
        lambda t: jcp.minimize(objective, np.ones(120), **widest_statement(None, t), **options)
    )


def test_a_sparse_problem_lowers():
    check_lowering(lambda t: pendulum(jnp.stack([t, t]), jnp.ones(3), throw=False))


def test_smoothing_lowers():
    options = {"bounds": (0, 1), "smoothing": 0.1, "throw": False}
    check_lowering(lambda t: jcp.minimize(lambda x: t * jnp.sum(x), np.ones(3), **options))


def test_a_quadratic_programme_lowers():
    rows = lambda t: jcp.Linear(A[:9], upper=t)
    check_lowering(lambda t: jcp.minimize(objective, np.ones(120), linear=rows(t), throw=False))


@pytest.mark.parametrize(
    "kind",
    [jcp.MCP, jcp.L0, jcp.Entropy, jcp.L1Ball, lambda t: jcp.TotalVariation(t) + jcp.Simplex()],
    ids=["MCP", "L0", "Entropy", "L1Ball", "split"],
)
def test_a_regularizer_lowers(kind):
    fn = lambda x: objective(jnp.tile(x, 12))
    check_lowering(lambda t: jcp.minimize(fn, np.ones(10), regularizer=kind(t), throw=False))


def test_the_nuclear_norm_lowers():
    fn, start = lambda x: objective(x.ravel()), np.ones((12, 10))
    check_lowering(lambda t: jcp.minimize(fn, start, regularizer=jcp.Nuclear(t), throw=False))


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_a_loss_lowers(form):
    loss = jcp.Logistic(form(A), Y, fit_intercept=True)
    check_lowering(lambda t: jcp.minimize(loss, np.ones(120), regularizer=jcp.L1(t), throw=False))


def test_a_product_keeps_the_precision_that_it_names():
    fn = lambda x: jnp.sum(jnp.cosh(jnp.dot(A, x, precision="high")))
    program = jax.jit(lambda x: jcp.minimize(fn, x, throw=False).x).lower(np.ones(120))
    assert "[HIGH, HIGH]" in program.as_text()
