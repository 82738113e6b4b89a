"""Sparse matrices with orthonormal columns: sections 5.1 and 5.2 of Wei and Yang."""

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.problems.l1_problem import L1Problem

DOMAIN_LENGTH = 50.0
PCA_SAMPLES = 50

# Table 5.1, (n, r, weight), with the objective recomputed to a residual of 1e-7.
MODES_ROWS = {
    (128, 6, 0.4): 8.544,
    (256, 6, 0.4): 11.308,
    (512, 6, 0.4): 14.936,
    (1024, 6, 0.4): 19.715,
    (256, 4, 0.4): 7.539,
    (256, 8, 0.4): 15.078,
    (256, 10, 0.4): 18.848,
    (256, 6, 0.1): 3.734,
    (256, 6, 0.2): 6.499,
    (256, 6, 0.3): 8.986,
    (256, 6, 0.5): 13.514,
}

# Table 5.2 up to n = 2,000: (n, r, weight).
PCA_ROWS = (
    *((n, 6, 1.0) for n in (500, 1000, 1500, 2000)),
    *((1500, r, 1.0) for r in (4, 8, 10)),
    *((1500, 6, weight) for weight in (0.6, 0.8, 1.2)),
)


def random_orthonormal(rng: np.random.Generator, n: int, r: int) -> np.ndarray:
    return np.linalg.qr(rng.standard_normal((n, r)))[0]


def orthonormality(x: jax.Array, *_: jax.Array) -> jax.Array:
    """The upper triangle of XᵀX − I, row by row."""
    r = x.shape[1]
    return (x.T @ x - jnp.eye(r, dtype=x.dtype))[np.triu_indices(r)]


def kinetic_energy(x: jax.Array, spacing: jax.Array) -> jax.Array:
    second_difference = jnp.roll(x, 1, axis=0) - 2 * x + jnp.roll(x, -1, axis=0)
    return -0.5 * jnp.sum(x * second_difference) / spacing**2


def negative_variance(x: jax.Array, data: jax.Array) -> jax.Array:
    return -jnp.sum((data @ x) ** 2)


def compressed_modes(n: int, r: int, weight: float, seed: int = 0) -> L1Problem:
    """tr(XᵀHX) for a free particle on a periodic grid of n points; `seed` picks the start."""
    return L1Problem(
        fn=kinetic_energy,
        x0=jnp.asarray(random_orthonormal(np.random.default_rng(seed), n, r)),
        args=(jnp.asarray(DOMAIN_LENGTH / n),),
        weight=weight,
        equality=orthonormality,
        optimum=MODES_ROWS.get((n, r, weight)),
    )


def sparse_pca(n: int, r: int, weight: float, seed: int = 0) -> L1Problem:
    """−‖AX‖² for an ill-conditioned 50 × n matrix A with centred columns of unit length.

    The paper says only that its starts are random: ours is the Q factor of a Gaussian matrix.
    """
    rng = np.random.default_rng(seed)
    left, values, right = np.linalg.svd(rng.standard_normal((PCA_SAMPLES, n)), full_matrices=False)
    data = (left * (rng.standard_normal(values.size) ** 4 + 1e-5)) @ right
    data -= data.mean(axis=0)
    data /= np.linalg.norm(data, axis=0)
    return L1Problem(
        fn=negative_variance,
        x0=jnp.asarray(random_orthonormal(rng, n, r)),
        args=(jnp.asarray(data),),
        weight=weight,
        equality=orthonormality,
    )
