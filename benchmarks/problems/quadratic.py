"""Sparse vectors under quadratic equalities: sections 5.3 and 5.4 of Wei and Yang."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.problems.l1_problem import L1Problem

# Tables 5.3 and 5.4 up to n = 2,000: (n, m, weight).
QCCO_ROWS = (
    *((n, 10, 0.4) for n in (100, 200, 500, 1000, 2000)),
    *((500, m, 0.4) for m in (1, 20, 50)),
    *((500, 10, weight) for weight in (0.3, 0.5, 0.6, 0.7)),
)
MULTIVIEW_ROWS = (
    *((n, 10, 0.1) for n in (100, 200, 500, 1000, 2000)),
    *((500, m, 0.1) for m in (5, 15, 20)),
    *((500, 10, weight) for weight in (0.05, 0.15, 0.2)),
)


class Quadrics(NamedTuple):
    """The m functions ½xᵀAᵢx + bᵢᵀx + cᵢ."""

    a: jax.Array
    b: jax.Array
    c: jax.Array


class Views(NamedTuple):
    """Each view's coordinates and covariance block; blocks are padded with zeros to one size."""

    index: jax.Array
    blocks: jax.Array


def random_positive_definite(rng: np.random.Generator, n: int) -> np.ndarray:
    """PᵀDP, with P an orthonormal basis of a uniform random matrix and D uniform on (0, 1)."""
    root = np.sqrt(rng.random((n, 1))) * np.linalg.qr(rng.random((n, n)))[0]
    return root.T @ root


def quadratic_form(x: jax.Array, matrix: jax.Array, _: Quadrics) -> jax.Array:
    return x @ (matrix @ x)


def quadric_values(x: jax.Array, _: jax.Array, quadrics: Quadrics) -> jax.Array:
    return (0.5 * (quadrics.a @ x) + quadrics.b) @ x + quadrics.c


def negative_covariance(x: jax.Array, covariance: jax.Array, _: Views) -> jax.Array:
    return -x @ (covariance @ x)


def unit_variances(x: jax.Array, _: jax.Array, views: Views) -> jax.Array:
    parts = x[views.index]
    return jnp.sum(parts * jnp.einsum("vij,vj->vi", views.blocks, parts), axis=1) - 1


def qcco(n: int, m: int, weight: float, seed: int = 0) -> L1Problem:
    """xᵀHx subject to m quadratic equalities.

    The paper gives H and the Aᵢ, but not bᵢ, cᵢ or the start. Here bᵢ is standard Gaussian, and
    cᵢ makes one standard Gaussian point satisfy every equality, so the problem is feasible.
    The start is another standard Gaussian point, which is not feasible.
    """
    rng = np.random.default_rng(seed)
    matrix = random_positive_definite(rng, n)
    a = np.stack([random_positive_definite(rng, n) for _ in range(m)])
    b = rng.standard_normal((m, n))
    feasible, start = rng.standard_normal((2, n))
    c = -(0.5 * (a @ feasible) + b) @ feasible
    return L1Problem(
        fn=quadratic_form,
        x0=jnp.asarray(start),
        args=(jnp.asarray(matrix), Quadrics(*map(jnp.asarray, (a, b, c)))),
        weight=weight,
        equality=quadric_values,
    )


def multiview_cca(n: int, m: int, weight: float, seed: int = 0) -> L1Problem:
    """−xᵀΣx subject to unit variance in each of m views.

    The paper says only that Σ is positive definite and is split into m groups. Here Σ is drawn
    like the matrices of `qcco`, and the views are consecutive and as equal in size as possible.
    The start is a Gaussian point with each view scaled to unit variance.
    """
    rng = np.random.default_rng(seed)
    covariance = random_positive_definite(rng, n)
    start = rng.standard_normal(n)
    groups = np.array_split(np.arange(n), m)
    width = groups[0].size
    index, blocks = np.zeros((m, width), int), np.zeros((m, width, width))
    for view, group in enumerate(groups):
        block = covariance[np.ix_(group, group)]
        index[view, : group.size] = group
        blocks[view, : group.size, : group.size] = block
        start[group] /= np.sqrt(start[group] @ block @ start[group])
    return L1Problem(
        fn=negative_covariance,
        x0=jnp.asarray(start),
        args=(jnp.asarray(covariance), Views(jnp.asarray(index), jnp.asarray(blocks))),
        weight=weight,
        equality=unit_variances,
    )
