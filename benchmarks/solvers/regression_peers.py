"""Peers for ℓ1 regression. Each takes the data in the layout that it likes best.

A `Fit` maps decreasing weights and the peer's own tolerance to a row of coefficients for each
weight, with warm starts if the peer has them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

import jaxcprox as jcp
from benchmarks.problems.regression import Regression

Fit = Callable[[np.ndarray, float], np.ndarray]


class Peer(NamedTuple):
    """`tolerances` are tried in turn. A peer that runs JAX cannot be forked, and caps itself."""

    fit: Fit
    tolerances: tuple[float, ...]
    forks: bool = True


def _by_column(A: Any) -> Any:
    return A.tocsc() if sparse.issparse(A) else np.asfortranarray(A)


def _decades(first: int, last: int) -> tuple[float, ...]:
    return tuple(10.0**-k for k in range(first, last + 1))


def liblinear(problem: Regression) -> Peer | None:
    from sklearn.linear_model import LogisticRegression

    def fit(weights: np.ndarray, tol: float) -> np.ndarray:
        settings = {"solver": "liblinear", "l1_ratio": 1, "fit_intercept": False, "random_state": 0}
        models = [
            LogisticRegression(C=1 / (w * problem.y.size), tol=tol, max_iter=1000, **settings)
            for w in weights
        ]
        return np.concatenate([model.fit(problem.A, problem.y).coef_ for model in models])

    return Peer(fit, _decades(7, 12)) if problem.logistic else None


def scikit_learn(problem: Regression) -> Peer | None:
    from sklearn.linear_model import lasso_path

    A = _by_column(problem.A)

    def fit(weights: np.ndarray, tol: float) -> np.ndarray:
        return lasso_path(A, problem.y, alphas=weights, tol=tol, max_iter=10**6)[1].T

    return None if problem.logistic else Peer(fit, _decades(6, 12))


def skglm(problem: Regression) -> Peer:
    from skglm import datafits, penalties, solvers

    A, y = _by_column(problem.A), problem.y
    datafit = datafits.Logistic() if problem.logistic else datafits.Quadratic()
    method = solvers.ProxNewton if problem.logistic else solvers.AndersonCD

    def fit(weights: np.ndarray, tol: float) -> np.ndarray:
        rows = [np.zeros(A.shape[1])]
        for weight in weights:
            x = rows[-1].copy()
            # The first working set must hold the last support, as in skglm's own `path`.
            size = max(10, np.count_nonzero(x))
            solver = method(p0=size, max_iter=200, tol=tol, fit_intercept=False)
            rows.append(solver.solve(A, y, datafit, penalties.L1(weight), x, A @ x)[0])
        return np.array(rows[1:])

    return Peer(fit, (3e-9, 1e-9, 1e-10))


def celer(problem: Regression) -> Peer:
    from celer import celer_path

    A, y = _by_column(problem.A), problem.y
    # Its logistic loss is a sum, not a mean.
    kind, scale = ("logreg", y.size) if problem.logistic else ("lasso", 1)

    def fit(weights: np.ndarray, tol: float) -> np.ndarray:
        settings = {"prune": True, "use_PN": problem.logistic, "max_iter": 100}
        return celer_path(A, y, kind, alphas=scale * weights, tol=tol, **settings)[1].T

    return Peer(fit, _decades(6, 14))


def jaxopt(problem: Regression) -> Peer:
    """FISTA with a line search, on jaxcprox's sparse matrix, which is faster than a BCOO."""
    from jaxopt import ProximalGradient, prox

    loss = (jcp.Logistic if problem.logistic else jcp.LeastSquares)(problem.A, problem.y)
    steps = 1500 if sparse.issparse(problem.A) else 20_000

    @jax.jit
    def solve(loss: Any, weight: jax.Array, tol: jax.Array) -> jax.Array:
        solver = ProximalGradient(
            lambda x: loss(x), prox.prox_lasso, maxiter=steps, tol=tol, implicit_diff=False
        )
        return solver.run(jnp.zeros(problem.A.shape[1]), weight).params

    fit = lambda weights, tol: np.array([solve(loss, weight, tol) for weight in weights])
    return Peer(fit, (3e-9, 1e-9), forks=False)


PEERS = {
    "liblinear": liblinear,
    "skglm": skglm,
    "celer": celer,
    "scikit-learn": scikit_learn,
    "jaxopt": jaxopt,
}
