"""Each convex regularizer beside the same thing in CVXPY, as a function of one parameter t."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse

import jaxcprox as jcp

cp = pytest.importorskip("cvxpy")

SECOND_DIFFERENCES = np.diff(np.eye(12), 2, axis=0)
EDGES = sparse.csr_array(np.eye(12)[[0, 0, 3, 5, 7, 7, 9]] - np.eye(12)[[4, 8, 4, 6, 2, 11, 10]])


def _variation(x, axis):
    return cp.sum(cp.abs(cp.diff(x, axis=axis)))


def _norms(x, axis):
    return cp.sum(cp.norm(x, axis=axis))


# The shape of x, ours, and CVXPY's value and constraints.
PIECES = {
    "simplex": ((12,), lambda t: jcp.Simplex(t), lambda x, t: (0, [x >= 0, cp.sum(x) == t])),
    "simplices": (
        (3, 4),
        lambda t: jcp.Simplex(t, axis=1),
        lambda x, t: (0, [x >= 0, cp.sum(x, axis=1) == t]),
    ),
    "l1 ball": ((12,), lambda t: jcp.L1Ball(2 * t), lambda x, t: (0, [cp.norm1(x) <= 2 * t])),
    "l2 ball": ((12,), lambda t: jcp.L2Ball(t), lambda x, t: (0, [cp.norm(x) <= t])),
    "semidefinite": (
        (4, 4),
        lambda t: jcp.PositiveSemidefinite(),
        lambda x, t: (0, [x >> 0, x == x.T]),
    ),
    "entropy": (
        (12,),
        lambda t: jcp.Entropy(t / 3),
        lambda x, t: (-t / 3 * cp.sum(cp.entr(x)), []),
    ),
    "variation": ((12,), lambda t: jcp.TotalVariation(t / 3), lambda x, t: (t / 3 * cp.tv(x), [])),
    "image": (
        (3, 4),
        lambda t: jcp.TotalVariation(t / 4),
        lambda x, t: (t / 4 * (_variation(x, 0) + _variation(x, 1)), []),
    ),
    "fused lasso": (
        (3, 4),
        lambda t: jcp.L1(t / 4) + jcp.TotalVariation(0.3, axis=0),
        lambda x, t: (t / 4 * cp.sum(cp.abs(x)) + 0.3 * _variation(x, 0), []),
    ),
    "trend": (
        (12,),
        lambda t: jcp.Composite(jcp.L1(t / 4), SECOND_DIFFERENCES),
        lambda x, t: (t / 4 * cp.norm1(SECOND_DIFFERENCES @ x), []),
    ),
    "graph": (
        (12,),
        lambda t: jcp.Composite(jcp.L1(t / 2), EDGES) + jcp.L1(0.2),
        lambda x, t: (t / 2 * cp.norm1(EDGES @ x) + 0.2 * cp.norm1(x), []),
    ),
    "overlapping groups": (
        (3, 4),
        lambda t: jcp.GroupL2(0.7 * t, axis=0) + jcp.GroupL2(0.5, axis=1),
        lambda x, t: (0.7 * t * _norms(x, 0) + 0.5 * _norms(x, 1), []),
    ),
    "entropy on a simplex": (
        (12,),
        lambda t: jcp.Entropy(t / 3) + jcp.Simplex(),
        lambda x, t: (-t / 3 * cp.sum(cp.entr(x)), [cp.sum(x) == 1]),
    ),
}
BOUNDS = -0.43, 0.61


def data(seed, size):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(3 * size, size)) / np.sqrt(3 * size), rng.normal(size=size)


def ours(name, constrained, A, p, t, **options):
    """min ½‖A(x − p)‖² + r(x), and if `constrained` with a ball, a row and bounds."""
    shape, regularizer, _ = PIECES[name]
    if constrained:
        row = jcp.Linear(np.arange(p.size) % 3, 0.93, 0.93)
        ball = lambda x: jnp.sum((x.ravel()[:4] - 0.1) ** 2) - 0.3
        options |= {"linear": row, "inequality": ball, "bounds": BOUNDS}
    fn = lambda x: jnp.sum((A @ (x.ravel() - p)) ** 2) / 2
    return jcp.minimize(fn, jnp.zeros(shape, p.dtype), regularizer=regularizer(t), **options)


def reference(name, constrained, A, p, t):
    shape, _, model = PIECES[name]
    x = cp.Variable(shape)
    (value, rows), v = model(x, t), cp.vec(x, order="C")
    if constrained:
        rows += [np.arange(p.size) % 3 @ v == 0.93, cp.sum_squares(v[:4] - 0.1) <= 0.3]
        rows += [v >= BOUNDS[0], v <= BOUNDS[1]]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ (v - p)) / 2 + value), rows)
    problem.solve(cp.SCS, eps=1e-10, max_iters=200_000)
    return x.value, problem.value
