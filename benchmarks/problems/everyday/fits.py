"""Fits to raw data."""

from fractions import Fraction
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import BCOO
from scipy import optimize, special

import jaxcprox as jcp

from .family import Family, error, on_support

SAMPLES, FEATURES, CLASSES = 60, 6, 3


def _as_sparse(A):
    return BCOO((A.ravel(), np.argwhere(np.ones(A.shape))), shape=A.shape)


def _trend(rng):
    t = rng.integers(100, 2010) + np.arange(15)
    b = rng.normal() * 0.1 * (t - t[5]) ** 2 + rng.normal() * (t - t[0]) + rng.normal(size=15)
    return np.vander(t, 3, increasing=True).astype(float), b


def _solve_trend(form, A, b):
    squares = lambda x: jnp.mean((A @ x - b) ** 2)
    statement = {
        "function": lambda: {"fn": squares},
        "QP": lambda: {"fn": squares, "linear": jcp.Linear(jnp.ones(3), upper=1e9)},
        "array": lambda: {"fn": jcp.LeastSquares(A, b)},
        "sparse": lambda: {"fn": jcp.LeastSquares(_as_sparse(A), b)},
    }[form]()
    return jcp.minimize(x0=jnp.zeros(3, A.dtype), **statement, throw=False), None


def _trend_errors(x, _, A, b):
    """The normal equations are solved in rational arithmetic."""
    A, b = (np.vectorize(Fraction)(v) for v in (A, b))
    rows = np.column_stack([A.T @ A, A.T @ b])
    for k in range(3):
        rows[k] /= rows[k, k]
        rows -= np.outer(rows[:, k] * (np.arange(3) != k), rows[k])
    return error(x, rows[:, -1].astype(float)), 0.0


def _raw(kind, rng):
    """Columns with units and offsets of their own, a constant one, and samples of no weight."""
    Z = rng.normal(size=(SAMPLES, FEATURES)) + rng.uniform(0, 3) * rng.normal(size=(SAMPLES, 1))
    units = 10 ** rng.uniform(-2, 3, FEATURES)
    A = units * (Z + 10 ** rng.uniform(0, 5, FEATURES) * (rng.random(FEATURES) < 0.6))
    A[:, -1], scores = rng.choice([1, 2024, 0.1]), Z @ rng.normal(size=FEATURES) / Z.std() / 3
    target = {
        "LeastSquares": lambda: scores + 100 + rng.normal(size=SAMPLES),
        "Logistic": lambda: 1.0 * (rng.random(SAMPLES) < special.expit(scores / 2)),
        "Poisson": lambda: 1.0 * rng.poisson(np.exp(scores / 2)),
    }[kind]()
    weights = rng.uniform(0.5, 2, SAMPLES) * (rng.random(SAMPLES) < 0.9)
    A[weights == 0] *= rng.choice([0, 1, 50])
    return A, target, weights, 10 ** rng.uniform(-5, -1), rng.choice([0, 1e-4])


def _solve_raw(kind, form, A, target, weights, l1, l2):
    loss = getattr(jcp, kind)(form(A), target, fit_intercept=True, sample_weight=weights)

    def fit(l1):
        options = {"regularizer": jcp.ElasticNet(l1, l2), "throw": False}
        sol = jcp.minimize(loss, jnp.zeros(FEATURES, A.dtype), **options)
        return sol.x, sol

    derivative, sol = jax.jacfwd(fit, has_aux=True)(l1)
    return sol, derivative


def _raw_errors(kind, x, derivative, A, target, weights, l1, l2):
    """In standardised columns, with the intercept as the last variable."""
    A, target, shares = A[weights > 0], target[weights > 0], weights[weights > 0] / weights.sum()
    A = A - A[0]
    A -= shares @ A
    units = np.append(np.where(A.any(axis=0), A.std(axis=0), 1), 1)
    Z = np.column_stack([A, np.ones(len(A))]) / units
    link = {"LeastSquares": lambda s: s, "Logistic": special.expit, "Poisson": np.exp}[kind]
    slope = {"LeastSquares": np.ones_like, "Logistic": lambda p: p * (1 - p), "Poisson": abs}[kind]
    penalised = np.append(np.ones(FEATURES), 0) / units

    def derivatives(z):
        mean, ridge = link(Z @ z), l2 * penalised**2
        hessian = (Z.T * shares * slope(mean)) @ Z + np.diag(ridge)
        return Z.T @ (shares * (mean - target)) + ridge * z, hessian

    shift = optimize.brentq(lambda c: shares @ (link(A @ x + c) - target), -300, 300)
    z = on_support(derivatives, np.append(x, shift) * units, l1 * penalised)
    if np.isnan(z).any():
        return np.inf, 0.0
    free, dz = z != 0, np.zeros_like(z)
    dz[free] = -np.linalg.solve(
        derivatives(z)[1][np.ix_(free, free)], (penalised * np.sign(z))[free]
    )
    floor = 1e-3 * np.abs(dz).max() / units[:-1]
    return error(x, (z / units)[:-1]), error(derivative, (dz / units)[:-1], floor)


def _classes(rng):
    A = 10 ** rng.uniform(2, 4, 2) * rng.uniform(1, 9, (30, 2))
    return A, 1.0 * rng.permutation(np.arange(30) % CLASSES), 10 ** rng.uniform(-4, -2)


def _solve_classes(A, labels, weight):
    loss = jcp.Multinomial(A, labels, fit_intercept=True)
    x0 = jnp.zeros((2, CLASSES), A.dtype)
    return jcp.minimize(loss, x0, regularizer=jcp.L1(weight), throw=False), None


def _class_errors(x, _, A, labels, weight):
    units = np.append(A.std(axis=0), 1)[:, None]
    Z, chosen = np.column_stack([A - A.mean(axis=0), np.ones(len(A))]) / units.T, np.eye(CLASSES)

    def derivatives(z):
        p = special.softmax(Z @ z.reshape(-1, CLASSES), axis=1)
        blocks = p[:, :, None] * (chosen - p[:, None])
        hessian = np.einsum("si,sj,sab->iajb", Z, Z, blocks).reshape(z.size, -1)
        return (Z.T @ (p - chosen[labels.astype(int)])).ravel() / len(A), hessian / len(A)

    l1 = (weight * np.array([[1], [1], [0]]) / units * np.ones(CLASSES)).ravel()
    z = on_support(derivatives, (np.vstack([x, np.zeros(CLASSES)]) * units).ravel(), l1)
    return error(x, (z.reshape(-1, CLASSES) / units)[:-1]), 0.0


def _separable(rng):
    """All the samples, or only those in which a rare feature is present."""
    Z, rare = rng.normal(size=(SAMPLES, 3)), np.arange(SAMPLES) < rng.integers(1, 6)
    scores = Z @ rng.normal(size=3)
    if rng.random() < 0.5:
        labels = scores > np.median(scores)
    else:
        labels = rare | (rng.random(SAMPLES) < special.expit(scores / 2))
    return np.column_stack([Z, rare]) * 10 ** rng.uniform(-2, 3, 4) + rng.choice(
        [0, 4]
    ), 1.0 * labels


def _solve_logistic(A, labels):
    loss = jcp.Logistic(A, labels, fit_intercept=True)
    return jcp.minimize(loss, jnp.zeros(A.shape[1], A.dtype), throw=False), None


TIMES = np.linspace(0, 4, 40)


def _decays(x, t, exp=np.exp):
    return x[0] * exp(-x[1] * t) + x[2] * exp(-x[3] * t)


def _two_decays(rng):
    planted = rng.uniform([1, 0.2, 1, 2], [5, 0.8, 5, 6]) * np.tile(
        [10 ** rng.uniform(-3, 3), 1], 2
    )
    data = _decays(planted, TIMES) + 1e-3 * planted[0] * rng.normal(size=TIMES.size)
    return TIMES, data, planted * rng.uniform(0.5, 1.5, 4)


def _solve_decays(t, data, x0):
    fn = lambda x: jnp.sum((_decays(x, t, jnp.exp) - data) ** 2)
    return jcp.minimize(fn, x0, bounds=(0, None), throw=False), None


def _decay_errors(x, _, t, data, _x0):
    limits = dict.fromkeys(("xtol", "ftol", "gtol"), 1e-15)
    residual = lambda z: (_decays(z, t) - data) / data[0]
    return error(x, optimize.least_squares(residual, x, "cs", x_scale="jac", **limits).x), 0.0


def _factors(shape, rng):
    data = rng.uniform(size=(shape[0], 2)) @ rng.uniform(size=(2, shape[1]))
    return (data * 10 ** rng.uniform(-1, 1),)


def _solve_factors(data):
    m, x0 = len(data), jnp.ones((sum(data.shape), 2), data.dtype)
    fn = lambda x: jnp.sum((x[:m] @ x[m:].T - data) ** 2)
    return jcp.minimize(fn, x0, bounds=(0, None), throw=False), None


def _factor_errors(x, _, data):
    return error(x[: len(data)] @ x[len(data) :].T, data, 0.01 * data.mean()), 0.0


def _with_slope(scaled, rng):
    """Columns in units from 1 to 1,000, and a residual for which x is the answer."""
    A = rng.normal(size=(30, 8)) * 10 ** rng.uniform(0, 3, 8)
    x, slope = scaled(rng)
    return A, A @ x + np.linalg.lstsq(A.T, 30 * slope)[0], np.abs(x).sum()


def _in_l1_ball(rng):
    x = rng.normal(size=8) * (np.arange(8) % 3 != rng.integers(3))
    return x, np.where(x == 0, rng.uniform(-0.8, 0.8, 8), np.sign(x))


def _piecewise(rng):
    x = np.cumsum(rng.normal(size=8) * (rng.random(8) < 0.5)) + 1
    dual = np.where(np.diff(x) == 0, rng.uniform(-0.8, 0.8, 7), np.sign(np.diff(x)))
    return x, -np.diff(np.pad(dual, 1))


def _solve_coupled(regularizer, A, b, radius):
    def fit(b):
        options = {"regularizer": regularizer(radius), "throw": False}
        sol = jcp.minimize(jcp.LeastSquares(A, b), jnp.zeros(8, A.dtype), **options)
        return sol.x, sol

    _, derivative, sol = jax.jvp(fit, (b,), (jnp.arange(30, dtype=b.dtype),), has_aux=True)
    return sol, derivative


def _coupled_errors(in_ball, x, derivative, A, b, radius):
    """The exact answer on the face of x, whose optimality is then checked."""
    D = np.eye(8) if in_ball else np.diff(np.eye(8), axis=0)
    signs, P = np.sign(D @ x), A.T @ A / 30
    rows = np.vstack([D[signs == 0], signs]) if in_ball else D[signs == 0]
    limits, pull = np.zeros(len(rows)), A.T @ b / 30 - (0 if in_ball else signs @ D)
    limits[len(rows) - in_ball :] = radius
    K = np.block([[P, rows.T], [rows, np.zeros((len(rows),) * 2)]])
    z, y = np.split(np.linalg.solve(K, np.append(pull, limits)), [8])
    dz = np.linalg.solve(K, np.append(A.T @ np.arange(30) / 30, 0 * limits))[:8]
    held, weight = (y[:-1], y[-1]) if in_ball else (y, 1)
    if np.any(np.abs(held) > weight) or np.any(signs * (D @ z) < 0):
        return np.inf, 0.0
    return error(x, z, 1e-6), error(derivative, dz, 1e-3 * np.abs(dz).max() + 1e-9)


FAMILIES = {
    **{
        f"trend, {form}": Family(_trend, partial(_solve_trend, form), _trend_errors)
        for form in ("function", "QP", "array", "sparse")
    },
    **{
        f"raw {kind}, {name}": Family(
            partial(_raw, kind), partial(_solve_raw, kind, form), partial(_raw_errors, kind)
        )
        for kind in ("LeastSquares", "Logistic", "Poisson")
        for name, form in (("array", jnp.asarray), ("sparse", _as_sparse))
    },
    "multinomial": Family(_classes, _solve_classes, _class_errors),
    "separable": Family(_separable, _solve_logistic, lambda *_: (0.0, 0.0), jcp.Status.UNBOUNDED),
    "two decays": Family(_two_decays, _solve_decays, _decay_errors),
    "NMF, small": Family(partial(_factors, (8, 6)), _solve_factors, _factor_errors),
    "NMF, large": Family(partial(_factors, (460, 40)), _solve_factors, _factor_errors),
    "L1Ball, uneven": Family(
        partial(_with_slope, _in_l1_ball),
        partial(_solve_coupled, jcp.L1Ball),
        partial(_coupled_errors, True),
    ),
    "TotalVariation, uneven": Family(
        partial(_with_slope, _piecewise),
        partial(_solve_coupled, lambda _: jcp.TotalVariation(1.0)),
        partial(_coupled_errors, False),
    ),
}
