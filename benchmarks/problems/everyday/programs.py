"""Small programmes with constraints."""

import itertools
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg, optimize

import jaxcprox as jcp

from .family import Family, error


def _root(fn, high):
    return optimize.brentq(fn, 0, high, xtol=1e-300, rtol=1e-15, maxiter=2000)


def _with_derivative(solve, parameter):
    """`solve` maps the parameter to a Solution."""
    derivative, sol = jax.jacrev(lambda p: ((sol := solve(p)).x, sol), has_aux=True)(parameter)
    return sol, derivative


def _solve_pairs(targets):
    fn = lambda x: jnp.sum((x[0] * x[1] - targets) ** 2)
    return jcp.minimize(
        fn, jnp.zeros((2, targets.size), targets.dtype), bounds=(-10, 10), throw=False
    ), None


def _ball(rng):
    return rng.uniform(1, 10, 4) ** 2, rng.normal(size=4) * 10, 10 ** rng.uniform(-9, -3)


def _solve_in_ball(P, q, scale):
    """With bounds that are not active, and warm from the answer at a far larger scale."""

    def solve(c, warm_start=None):
        sets = {"regularizer": jcp.L1Ball(c / 4), "bounds": (-1, 1), "throw": False}
        return jcp.minimize(lambda x: x @ (P * x / 2 - c * q), 0 * q, **sets, warm_start=warm_start)

    return solve(scale, solve(1 + 0 * scale)), None


def _ball_errors(x, _, P, q, scale):
    at = lambda y: (q - np.clip(q, -y, y)) / P
    y = _root(lambda y: np.abs(at(y)).sum() - 0.25, 1e3) if np.abs(at(0)).sum() > 0.25 else 0
    return error(x, scale * at(y), 1e-2 * scale * np.abs(at(y)).max()), 0.0


def _stiff(rng):
    return np.append(1, 10 ** rng.uniform(0, 4, 3)), rng.uniform(1, 2, 4), rng.uniform(0.3, 0.95)


def _solve_stiff(scales, b, radius):
    fn = lambda x: jnp.sum((scales * x - b) ** 2)
    solve = lambda radius: jcp.minimize(fn, 0 * b, regularizer=jcp.L2Ball(radius), throw=False)
    return _with_derivative(solve, radius)


def _stiff_errors(x, derivative, scales, b, radius):
    at = lambda y: scales * b / (scales**2 + y)
    y = _root(lambda y: np.linalg.norm(at(y)) - radius, 1e9)
    rate = at(y) / (scales**2 + y)
    exact = rate * radius / (rate @ at(y))
    return error(x, at(y)), error(derivative, exact, 1e-6)


def _marginals(m, n):
    return np.vstack([np.kron(np.eye(m), np.ones(n)), np.kron(np.ones(m), np.eye(n))])


def _forbidden(n, rng):
    costs, masked = rng.uniform(1, 9, (n, n)), rng.random((n, n)) < rng.uniform(0.1, 0.7)
    masked[np.arange(n), rng.permutation(n)] = False
    return (np.where(masked, 10.0 ** rng.choice([6, 9, 12, 20, 30]), costs),)


def _solve_assignment(solver, costs):
    limits = {"equality": lambda x: (x.sum(0) - 1, x.sum(1) - 1), "bounds": (0, None)}
    options = {"solver": solver, "throw": False}
    return jcp.minimize(lambda x: jnp.vdot(costs, x), 0 * costs, **limits, **options), None


def _assignment_errors(x, _, costs):
    chosen = optimize.linear_sum_assignment(np.minimum(costs, 1e4))[1]
    return error(x, np.eye(len(x))[chosen], 1e-3), 0.0


def _masses(shape, rng):
    return rng.uniform(size=shape), *(rng.dirichlet(np.ones(n)) for n in shape)


def _solve_transport(costs, a, b):
    limits = {"equality": lambda x: (x.sum(1) - a, x.sum(0) - b), "bounds": (0, None)}
    return jcp.minimize(lambda x: jnp.vdot(costs, x), 0 * costs, **limits, throw=False), None


def _transport_errors(x, _, costs, a, b):
    """An entry may be off by the difference between the rounded masses."""
    rows = _marginals(*costs.shape)[:-1], np.append(a, b)[:-1]
    return error(x.ravel(), optimize.linprog(costs.ravel(), None, None, *rows).x, 1e-2), 0.0


INTERVALS = 60


def _solve_stop(speed, first_time, guess):
    def dynamics(x):
        rates = x["states"][1:] * x["T"] / INTERVALS
        gaps = jnp.diff(x["states"][:2]) - (rates[:, 1:] + rates[:, :-1]) / 2
        return gaps, x["states"][0, 0], x["states"][1, 0] - speed, x["states"][:2, -1]

    x0 = {"T": first_time, "states": jnp.full((3, INTERVALS + 1), guess)}
    limit = np.array([[np.inf], [np.inf], [1]])
    bounds = {"T": 0, "states": -limit}, {"T": None, "states": limit}
    return jcp.minimize(lambda x: x["T"], x0, equality=dynamics, bounds=bounds, throw=False), None


def _stop_errors(x, _, speed, *_start):
    """The grid moves the least time by under 0.1%."""
    return error(x["T"], speed * (1 + 2**0.5)) / 10, 0.0


def _parallel(rng):
    gap, slope = 2.0 ** -rng.integers(4, 17), rng.integers(1, 4)
    return np.array([[1, slope], [1, slope + gap]]), np.array([1, 1 - rng.integers(1, 100) * gap])


def _solve_parallel(A, b):
    rows = jcp.Linear(A, b.at[1].set(-np.inf), b)
    return jcp.minimize(lambda x: x @ x, 0 * b, linear=rows, throw=False), None


def _cloud(rng):
    return (10 ** rng.uniform(0, 6) * rng.choice([-1, 1], 2) + rng.normal(size=(6, 2)),)


def _solve_cloud(points):
    rows = lambda x: jnp.sum((points - x[None, :2]) ** 2, axis=1) - x[2] ** 2
    x0, bounds = jnp.append(points.mean(axis=0), 10), ([None, None, 0], None)
    return jcp.minimize(lambda x: x[2], x0, inequality=rows, bounds=bounds, throw=False), None


def _cloud_errors(x, _, points):
    """The least circle passes through two or three of the points."""
    p = points - points[0]
    centres = [(a + b) / 2 for a, b in itertools.combinations(p, 2)]
    for a, *others in itertools.combinations(p, 3):
        sides = np.array(others) - a
        centres.append(a + np.linalg.lstsq(2 * sides, np.sum(sides**2, axis=1))[0])
    return error(x[2], min(np.linalg.norm(p - centre, axis=1).max() for centre in centres)), 0.0


def _cone(rng):
    """Seven rows that meet in a face of five variables, and a point well inside its normal cone."""
    basis = rng.integers(-2, 3, (rng.integers(2, 6), 5))
    while np.linalg.matrix_rank(basis) < len(basis):
        basis = rng.integers(-2, 3, basis.shape)
    mixtures = np.column_stack([rng.integers(1, 4, 7), rng.integers(-2, 3, (7, len(basis) - 1))])
    G, vertex = mixtures @ basis, rng.integers(-3, 4, 5) * rng.integers(2)
    return (
        1.0 * G,
        1.0 * G @ vertex,
        vertex + rng.uniform(0.3, 1, 7) @ G + linalg.null_space(G).sum(1),
    )


def _solve_cone(solver, G, h, p):
    options = {"linear": jcp.Linear(G, upper=h), "solver": solver, "throw": False}
    solve = lambda p: jcp.minimize(lambda x: jnp.sum((x - p) ** 2) / 2, 0 * p, **options)
    return _with_derivative(solve, p)


def _cone_errors(x, derivative, G, h, p):
    inverse = np.linalg.pinv(G, rcond=1e-10)
    return error(x, p - inverse @ (G @ p - h), 0.1), error(derivative, np.eye(5) - inverse @ G, 0.1)


def _singular(n, rng):
    """A Gram matrix of half rank, which rounding makes slightly indefinite."""
    root = rng.normal(size=(n // 2, n))
    return root.T @ root, root.T @ rng.normal(size=n // 2)


def _solve_singular(with_row, P, q):
    rows = jcp.Linear(P[0], q[0], q[0]) if with_row else None
    return jcp.minimize(lambda x: x @ (P @ x / 2 - q), 0 * q, linear=rows, throw=False), None


def _singular_errors(x, _, P, q):
    """Any minimiser will do, if it is not far larger than the least."""
    least = np.linalg.lstsq(P, q, rcond=1e-5)[0]
    return error(P @ x, q, np.abs(q).max()) + (np.abs(x).max() > 100 * np.abs(least).max()), 0.0


def _portfolio(rng):
    returns = (
        0.01 * (rng.normal(size=(40, 10)) + rng.normal(size=(40, 1))) * rng.uniform(0.3, 3, 10)
    )
    return returns.T @ returns / 40, 1e-4 * rng.normal(size=10)


def _solve_portfolio(P, mean):
    limits = {"linear": jcp.Linear(jnp.ones(10), 1, 1), "bounds": (0, 0.25), "throw": False}
    solve = lambda mean: jcp.minimize(lambda x: x @ (P @ x / 2 - mean), 0 * mean, **limits)
    return _with_derivative(solve, mean)


def _portfolio_errors(x, derivative, P, mean):
    """The exact answer on the face of x. At a vertex, one range of multipliers must fit."""
    free, exact, slopes = (x > 1e-9) & (x < 0.25 - 1e-9), np.round(4 * x) / 4, np.zeros((10, 10))
    if free.any():
        ones = np.ones((1, free.sum()))
        inverse = np.linalg.inv(np.block([[P[np.ix_(free, free)], ones.T], [ones, 0]]))
        exact[free] = 0
        exact[free] = (inverse @ np.append((mean - P @ exact)[free], 1 - exact.sum()))[:-1]
        slopes[np.ix_(free, free)] = inverse[:-1, :-1]
    gradient = P @ exact - mean
    optimal = gradient[exact > 0].max() <= gradient[exact < 0.25].min() + 1e-14
    return error(x, exact, 1e-6) + (not optimal), error(derivative, slopes, 1e-3 / P.max())


FAMILIES = {
    **{
        f"saddle, {n} pairs": Family(
            lambda rng, n=n: (rng.uniform(0.5, 4, n) * rng.choice([-1, 1], n),),
            _solve_pairs,
            lambda x, _, targets: (error(x[0] * x[1], targets), 0.0),
        )
        for n in (5, 500)
    },
    "warm start, tiny ball": Family(_ball, _solve_in_ball, _ball_errors),
    "L2Ball, uneven": Family(_stiff, _solve_stiff, _stiff_errors),
    **{
        f"assignment, {name}": Family(
            partial(_forbidden, n), partial(_solve_assignment, solver), _assignment_errors
        )
        for name, n, solver in (
            ("QP", 4, None),
            ("large", 15, None),
            ("InteriorPoint", 6, jcp.InteriorPoint()),
        )
    },
    **{
        f"transport, {m} × {n}": Family(
            partial(_masses, (m, n)), _solve_transport, _transport_errors
        )
        for m, n in ((4, 5), (15, 20), (5, 50))
    },
    "least time": Family(
        lambda rng: (rng.uniform(0.5, 3), rng.uniform(2, 10), rng.uniform(0, 0.5)),
        _solve_stop,
        _stop_errors,
    ),
    "nearly parallel rows": Family(
        _parallel, _solve_parallel, lambda x, _, A, b: (error(x, np.linalg.solve(A, b)), 0.0)
    ),
    "least circle": Family(_cloud, _solve_cloud, _cloud_errors),
    **{
        f"redundant rows, {name}": Family(_cone, partial(_solve_cone, solver), _cone_errors)
        for name, solver in (("QP", None), ("InteriorPoint", jcp.InteriorPoint()))
    },
    **{
        f"singular, {name}": Family(
            partial(_singular, n), partial(_solve_singular, with_row), _singular_errors
        )
        for name, n, with_row in (("free", 8, False), ("QP", 8, True), ("large", 220, True))
    },
    "portfolio": Family(_portfolio, _solve_portfolio, _portfolio_errors),
}
