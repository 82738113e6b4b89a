"""Peers on a batch of QPs or projections. None of these layers returns a status."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from benchmarks.problems.layers import QP, Batch, OwnQP

Layer = Callable[[jax.Array, Any, jax.Array], tuple[jax.Array, Any]]
"""(inputs, shared data, x0) -> a batch's x, and its statuses and steps if the solver has them."""

QPAX_OPTIONS = {"solver_tol": 1e-8, "target_kappa": 1e-8}
QPAX_SINGLE_OPTIONS = {"solver_tol": 1e-4, "target_kappa": 1e-4}
# The interior-point method of its back end is eight times slower, and its derivative is inexact.
CVXPYLAYERS_OPTIONS = {"solver": "active_set"}


def qpax(batch: Batch) -> Layer:
    from qpax import solve_qp_primal

    def solve_own(qp: OwnQP, *_: Any) -> tuple[jax.Array, None]:
        return solve_qp_primal(qp.P, qp.q, qp.G[:0], qp.h[:0], qp.G, qp.h, **options), None

    options = QPAX_OPTIONS if jax.config.jax_enable_x64 else QPAX_SINGLE_OPTIONS
    if batch.shared is None:
        return jax.vmap(solve_own, (0, None, None))
    split = int(np.sum(batch.shared.lower == batch.shared.upper))

    def solve(linear_term: jax.Array, qp: QP, _: jax.Array) -> tuple[jax.Array, None]:
        constraints = qp.rows[:split], qp.upper[:split], qp.rows[split:], qp.upper[split:]
        return solve_qp_primal(qp.hessian, linear_term, *constraints, **options), None

    return jax.vmap(solve, (0, None, None))


def cvxpylayers(batch: Batch) -> Layer:
    """Its default back end, moreau, with the whole batch in one call."""
    import cvxpy
    from cvxpylayers.jax import CvxpyLayer

    qp = batch.shared
    equal = qp.lower == qp.upper
    x, linear_term = cvxpy.Variable(batch.x0.size), cvxpy.Parameter(batch.x0.size)
    # As a sum of squares the objective is slower, and the answer is right to only five digits.
    objective = 0.5 * cvxpy.quad_form(x, qp.hessian) + linear_term @ x
    constraints = [qp.rows[equal] @ x == qp.upper[equal], qp.rows[~equal] @ x <= qp.upper[~equal]]
    problem = cvxpy.Problem(cvxpy.Minimize(objective), constraints)
    layer = CvxpyLayer(problem, [linear_term], [x], solver_args=CVXPYLAYERS_OPTIONS)
    return lambda linear_terms, *_: (layer(linear_terms)[0], None)


def moreau(batch: Batch) -> Layer:
    """Its active-set method, which it picks itself at this size, through a callback."""
    import moreau
    from moreau.jax import Solver

    size, m, n = batch.inputs.G.shape
    pattern = lambda rows: (n * np.arange(rows + 1), np.tile(np.arange(n), rows))
    settings = moreau.Settings(device="cpu", solver="active_set", batch_size=size)
    solver = Solver(n, m, *pattern(n), *pattern(m), moreau.Cones(num_nonneg_cones=m), settings)

    def solve(qp: OwnQP, *_: Any) -> tuple[jax.Array, None]:
        P, G = qp.P.reshape(size, -1), qp.G.reshape(size, -1)
        return solver.solve(P, G, qp.q, qp.h).x, None

    return solve


def daqp(qps: OwnQP) -> np.ndarray:
    """A Python loop over the members, with no derivative."""
    import daqp

    return np.stack([daqp.solve(*member)[0] for member in zip(*qps, strict=True)])


def optax(_: Batch) -> Layer:
    from optax.projections import projection_simplex

    return lambda points, *_: (jax.vmap(projection_simplex)(points), None)
