"""Degrees and separability, read from jaxprs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import sparse

from jaxcprox.problem.structure import analysed
from jaxcprox.transforms.jaxprs import Converted

A = np.random.default_rng(0).standard_normal((4, 4))
INDEX = np.array([2, 0])


@jax.custom_vjp
def reverse_only(x):
    return A @ x


reverse_only.defvjp(lambda x: (reverse_only(x), None), lambda _, g: (g @ A,))


@jax.custom_jvp
def doubled(x):
    return 2 * x


doubled.defjvps(lambda t, _, x: 2 * t)


def rollout(x, step):
    return jax.lax.scan(lambda s, u: (step(s) + u, s), jnp.ones(()), x)[1]


def structure_of(fn):
    return analysed(Converted(lambda x: jnp.ravel(fn(x)), jnp.ones(4)))[1]


CASES = {
    "matrix": (lambda x: A @ x - 1, 1, True),
    "differences": (lambda x: jnp.diff(jnp.cumsum(x[::-1])) / 3, 1, True),
    "gather and scatter": (lambda x: jnp.zeros(3).at[INDEX].add(x[INDEX]), 1, True),
    "mask": (lambda x: jnp.where(A[0] > 0, x, 0).reshape(2, 2).T, 1, True),
    "solve": (lambda x: jnp.linalg.solve(A, x), 1, True),
    "sparse": (lambda x: sparse.BCOO.fromdense(A, nse=16) @ x, 1, True),
    "convolution": (lambda x: jnp.convolve(x, A[0]), 1, True),
    "calls": (lambda x: jax.jit(reverse_only)(jax.checkpoint(doubled)(x)), 1, True),
    "linear dynamics": (lambda x: rollout(x, lambda s: 0.9 * s), 1, True),
    "nonlinear data": (lambda x: jnp.exp(A) @ x, 1, True),
    "distance": (lambda x: jnp.sum(A[1] * (x - A[0]) ** 2), 2, True),
    "float exponent": (lambda x: jnp.mean(x**2.0), 2, True),
    "inner product": (lambda x: (x - 1) @ (A[0] * x), 2, True),
    "quadratic form": (lambda x: x @ A @ x, 2, False),
    "shifted product": (lambda x: x[1:] @ x[:-1], 2, False),
    "square of a sum": (lambda x: jnp.sum(x) ** 2, 2, False),
    "entropy": (lambda x: jnp.sum(x * jnp.log(x)), 3, True),
    "cube": (lambda x: x * x * x, 3, True),
    "relu": (jax.nn.relu, 3, True),
    "branch on x": (lambda x: jnp.where(x[0] > 0, x, 2 * x), 3, False),
    "quotient": (lambda x: x[0] / x[1], 3, False),
    "rounded": (lambda x: x.astype(int).astype(float), 3, True),
    "index from x": (lambda x: x[jnp.argmax(x)], 3, False),
    "unknown": (jnp.sort, 3, False),
    "nonlinear dynamics": (lambda x: rollout(x, lambda s: s * s), 3, False),
}


@pytest.mark.parametrize("name", CASES)
def test_degree_and_separability(name):
    fn, degree, separable = CASES[name]
    structure = structure_of(fn)
    assert (max(structure.degrees), structure.separable) == (degree, separable)


def test_each_row_has_its_own_degree():
    def rows(x):
        a, b, c, d = x
        return jnp.concatenate([jnp.array([a - b, c * d, jnp.sin(a), 2.0]), A[:2] @ x])

    assert list(structure_of(rows).degrees) == [1, 2, 3, 0, 1, 1]


def test_a_function_with_a_side_effect_is_nonlinear():
    assert not structure_of(lambda x: (jax.debug.callback(id, x), x)[1]).quadratic


def test_a_polynomial_with_a_reverse_rule_gets_a_hessian():
    fn = Converted(lambda x: jnp.sum(jax.jit(reverse_only)(x) ** 2) / 2, jnp.ones(4))
    np.testing.assert_allclose(jax.jacfwd(jax.jacfwd(analysed(fn)[0]))(jnp.ones(4)), A.T @ A)


def test_no_claim_about_a_random_program_contradicts_autodiff():
    steps = [
        *(lambda u, v: u + v, lambda u, v: u * v, lambda u, v: u[::-1] - 1, lambda u, v: A @ u),
        *(lambda u, v: jnp.concatenate([u[2:], v[:2]]), lambda u, v: jnp.sin(u)),
        *(lambda u, v: u.reshape(2, 2).T.ravel(), lambda u, v: u.at[1].set(v[3])),
        *(lambda u, v: (u[:, None] * A).sum(axis=1), lambda u, v: jnp.full(4, u @ v)),
    ]
    rng, claims = np.random.default_rng(0), set()
    for _ in range(25):
        program = [
            (steps[rng.integers(len(steps))], *rng.integers(k + 1, size=2)) for k in range(4)
        ]

        def fn(x, program=program):
            values = [x]
            for step, i, j in program:
                values.append(step(values[i], values[j]))
            return values[-1] + values[-2]

        structure = structure_of(fn)
        here, there = jax.jit(jax.vmap(jax.hessian(fn)))(rng.standard_normal((2, 4)))
        for degree, first, second in zip(structure.degrees, here, there, strict=True):
            assert degree > 1 or not np.any(first)
            assert degree > 2 or np.allclose(first, second)
            assert not structure.separable or not np.any(first * (1 - np.eye(4)))
            claims.add((degree, structure.separable))
    assert len(claims) >= 5


def test_a_sum_of_squares_is_factored_and_a_quadratic_form_is_not():
    assert structure_of(lambda x: jnp.sum((A @ x - 1) ** 2)).factored
    assert structure_of(lambda x: (A @ x) @ (A @ x)).factored
    assert not structure_of(lambda x: x @ A @ x + jnp.sum(x**2)).factored
    assert not structure_of(lambda x: x @ (sparse.BCOO.fromdense(A, nse=16) @ x)).factored
