import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcprox as jcp
from tests.support.checks import assert_close, distance
from tests.support.regression import dataset, gradient, prox_residual

TARGET, SUM_ZERO = np.array([4.0, 1, 0]), jcp.Linear(np.ones(3), 0, 0)


@pytest.mark.cpu
def test_lasso_path_is_optimal_and_cheaper_than_cold_solves():
    A, b, _ = dataset(0)
    loss, x0 = jcp.LeastSquares(A, b), np.zeros(120)
    weights = jcp.lambda_max(loss, x0) * np.geomspace(1, 0.01, 20)
    sol = jcp.path(loss, x0, weights)
    assert np.all(sol.x[0] == 0) and np.any(sol.x[1] != 0)
    for weight, x in zip(weights, sol.x, strict=True):
        assert prox_residual(x, gradient(A, b, x, False), weight) < 1e-8
    assert sol.stats.steps[-1] < jcp.minimize(loss, x0, regularizer=jcp.L1(weights[-1])).stats.steps


def test_constrained_path_and_its_derivative():
    solve = lambda weights: jcp.path(distance, np.zeros(3), weights, TARGET, linear=SUM_ZERO).x
    x, slope = jax.jvp(solve, (jnp.array([3.0, 1.5, 0.5]),), (jnp.ones(3),))
    assert_close(x, [[0, 0, 0], [0.5, 0, -0.5], [5 / 3, -1 / 3, -4 / 3]])
    assert_close(slope, [[0, 0, 0], [-1, 0, 1], [-4 / 3, 2 / 3, 2 / 3]])


def test_reverse_derivative_in_args():
    total = lambda target: jnp.sum(jcp.path(distance, np.zeros(3), [2, 0.5], target).x)
    assert_close(jax.jit(jax.grad(total))(TARGET), [2, 1, 0])


def test_a_failed_weight_spoils_no_later_one():
    fn = lambda x: 2 * x[0] + (x[1] - 5) ** 2 / 2
    sol = jcp.path(fn, np.zeros(2), [3, 1, 4], throw=False)
    assert list(sol.success) == [True, False, True]
    assert_close(sol.x[2], [0, 1])
    with pytest.raises(jcp.SolveError, match=r"UNBOUNDED at weights\[1\]"):
        jcp.path(fn, np.zeros(2), [3, 1, 4])


@pytest.mark.parametrize("weights", [1.0, [], [1, -1], [[1.0]], [np.nan]])
def test_bad_weights_are_named(weights):
    with pytest.raises(ValueError, match="`weights`"):
        jcp.path(distance, np.zeros(3), weights, TARGET)


def test_lambda_max_in_closed_form():
    target = np.array([[3.0, 4], [-6, 1]])
    largest = lambda regularizer: jcp.lambda_max(distance, np.zeros((2, 2)), target, regularizer)
    assert_close(largest(jcp.L1(np.array([[1, 0.5], [0, np.inf]]))), 8)
    assert_close(largest(jcp.GroupL2(1.0, axis=1)), 37**0.5)
    assert_close(largest(jcp.Nuclear(2.0)), np.linalg.norm(target, 2) / 2)


def test_lambda_max_fits_unpenalised_entries_and_is_differentiable():
    A, b, _ = dataset(1, 30, 6)
    weight = np.array([0.0, 1, 1, 1, 1, 1])

    def expected(b):
        residual = b - A[:, 0] * (A[:, 0] @ b) / (A[:, 0] @ A[:, 0])
        return jnp.abs(residual @ A).max() / 30

    found = lambda b: jcp.lambda_max(jcp.LeastSquares(A, b), np.zeros(6), (), jcp.L1(weight))
    for a, e in zip(*(jax.value_and_grad(f)(b) for f in (found, expected)), strict=True):
        assert_close(a, e)


@pytest.mark.parametrize("solver", [jcp.DecompositionPG(), jcp.SQPPG(), jcp.ExactPenalty()])
def test_a_loss_along_a_path_with_each_published_method(solver):
    loss = jcp.LeastSquares(3**0.5 * np.eye(3), 3**0.5 * TARGET)
    sol = jcp.path(loss, np.zeros(3), [3.0, 1.5, 0.5], linear=SUM_ZERO, solver=solver)
    assert_close(sol.x, [[0, 0, 0], [0.5, 0, -0.5], [5 / 3, -1 / 3, -4 / 3]], 1e-5)
