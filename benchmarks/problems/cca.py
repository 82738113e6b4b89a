"""Sparse canonical correlation analysis: problem (6.7) of Curtis, Qu and Robinson."""

from pathlib import Path
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.cross_decomposition import CCA

from benchmarks.problems.l1_problem import L1Problem

# Table 6.3: (n, weight).
CCA_ROWS = tuple((n, weight) for n in (200, 400, 800) for weight in (1e-2, 1e-3, 1e-4))

Weights = tuple[jax.Array, jax.Array]


class Covariances(NamedTuple):
    xx: jax.Array
    yy: jax.Array
    xy: jax.Array


def negative_correlation(w: Weights, covariances: Covariances) -> jax.Array:
    return -w[0] @ (covariances.xy @ w[1])


def excess_variances(w: Weights, covariances: Covariances) -> jax.Array:
    return jnp.stack([w[0] @ (covariances.xx @ w[0]), w[1] @ (covariances.yy @ w[1])]) - 1


def sparse_cca(
    x: np.ndarray,
    y: np.ndarray,
    start: tuple[np.ndarray, np.ndarray],
    weight: float,
    optimum: float | None = None,
) -> L1Problem:
    """The problem for two views with one sample in each row, through dense covariances."""
    return L1Problem(
        fn=negative_correlation,
        x0=tuple(map(jnp.asarray, start)),
        args=(Covariances(*map(jnp.asarray, (x.T @ x, y.T @ y, x.T @ y))),),
        weight=weight,
        inequality=excess_variances,
        optimum=optimum,
    )


def rank_one_cca(n: int, weight: float, seed: int = 0) -> L1Problem:
    """The paper's views a·uᵀ and b·uᵀ, with n features and n samples.

    The noise has variance 0.01. The start is the pair of unit-length weight vectors from
    scikit-learn's `CCA` with its default settings; it is far outside the variance constraints.
    The optimum has one nonzero in each view, at the largest entry of |a| and of |b|.
    """
    rng = np.random.default_rng(seed)
    signal, rest = np.repeat([1.0, -1.0], n // 8), np.zeros(n - 2 * (n // 8))
    a = np.concatenate([signal, rest]) + 0.1 * rng.standard_normal(n)
    b = np.concatenate([rest, signal]) + 0.1 * rng.standard_normal(n)
    u = rng.standard_normal(n)
    x, y = np.outer(u, a), np.outer(u, b)
    plain = CCA(n_components=1).fit(x, y)
    optimum = -1 + weight * (1 / np.abs(a).max() + 1 / np.abs(b).max()) / np.linalg.norm(u)
    start = plain.x_weights_[:, 0], plain.y_weights_[:, 0]
    return sparse_cca(x, y, start, weight, float(optimum))


def nutrimouse(data: Path, weight: float) -> L1Problem:
    """120 genes against 21 lipids in 40 mice (Martin et al., 2007), with columns standardised.

    With more genes than mice, unregularised CCA has no unique answer. The start is the leading
    singular pair of the cross-covariance instead, scaled to unit variance.
    """
    with np.load(data / "data" / "nutrimouse.npz") as arrays:
        centred = [arrays[key] - arrays[key].mean(axis=0) for key in ("X", "Y")]
    x, y = (view / np.linalg.norm(view, axis=0) for view in centred)
    left, _, right = np.linalg.svd(x.T @ y, full_matrices=False)
    start = left[:, 0] / np.linalg.norm(x @ left[:, 0]), right[0] / np.linalg.norm(y @ right[0])
    return sparse_cca(x, y, start, weight)
