"""Nearest correlation matrices and total variation against CVXPY, and transport against Sinkhorn.

Each solver is timed at the loosest of its tolerances that the judge accepts.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxcprox as jcp
from benchmarks.harness import (
    OURS,
    Answer,
    Case,
    Options,
    Outcome,
    Result,
    Solver,
    Suite,
    Trial,
    Verdict,
)
from benchmarks.harness.timing import timed
from benchmarks.solvers import ours

BUDGET_SECONDS = 2.0
ERROR = {"float32": 1e-3, "float64": 1e-6}
"""In any entry of x. For a transport plan it is relative to that entry."""
WEIGHTS = {"signal": 5.0, "image": 0.2}


class Nearest(NamedTuple):
    """min ½‖x − target‖², as a correlation matrix or with total variation."""

    kind: str
    target: np.ndarray
    x: np.ndarray | None = None


def _by_cvxpy(problem: Nearest, method: str, tol: float) -> np.ndarray:
    import cvxpy as cp

    kind, target = problem[:2]
    x = cp.Variable(target.shape, PSD=kind == "correlation")
    value, rows = cp.sum_squares(x - target) / 2, []
    if kind == "correlation":
        rows = [cp.diag(x) == 1]
    else:
        value += WEIGHTS[kind] * sum(cp.sum(cp.abs(cp.diff(x, axis=k))) for k in range(x.ndim))
    names = ["eps"] if method == "SCS" else ["tol_gap_abs", "tol_gap_rel", "tol_feas"]
    cp.Problem(cp.Minimize(value), rows).solve(method, **dict.fromkeys(names, tol))
    return x.value


def nearest(kind: str, size: int) -> Nearest:
    rng = np.random.default_rng(0)
    if kind == "correlation":
        upper = np.triu(rng.uniform(-1, 1, (size, size)), 1)
        target = upper + upper.T + np.eye(size)
    elif kind == "signal":
        target = np.repeat(rng.normal(size=100), size // 100) + 0.5 * rng.normal(size=size)
    else:
        target = np.kron(rng.random((8, 8)), np.ones((size // 8,) * 2))
        target += 0.2 * rng.normal(size=target.shape)
    settings = ("SCS", 1e-11) if kind == "correlation" else ("CLARABEL", 1e-14)
    return Nearest(kind, target, _by_cvxpy(Nearest(kind, target), *settings))


def solve_nearest(trial: Trial) -> Result:
    kind = trial.problem.kind
    options = {"regularizer": jcp.PositiveSemidefinite(), "equality": lambda x: jnp.diag(x) - 1}
    if kind != "correlation":
        options = {"regularizer": jcp.TotalVariation(WEIGHTS[kind])}

    def solve(target: jax.Array) -> jcp.Solution:
        fn = lambda x: jnp.sum((x - target) ** 2) / 2
        return jcp.minimize(fn, jnp.zeros_like(target), **options, throw=False)

    return ours.compiled(solve, trial.problem.target, budget=BUDGET_SECONDS)


def _loosest(
    trial: Trial, solve: Callable[[float], np.ndarray], tolerances: Iterable[float]
) -> Result:
    for tol in tolerances:
        x, seconds = timed(partial(solve, tol))
        if trial.verdict(Answer(x)).accepted:
            seconds = min(seconds, timed(partial(solve, tol), BUDGET_SECONDS)[1])
            return Answer(x), Outcome(
                status="accurate", claimed=True, solve_time=seconds, tolerance=tol
            )
    return Answer(x), Outcome(status="inaccurate", capped=True, solve_time=seconds)


def cvxpy(trial: Trial) -> Result:
    """SCS for the cone, where Clarabel would factorise a dense matrix of order n²/2."""
    method, first = ("SCS", 5) if trial.problem.kind == "correlation" else ("CLARABEL", 10)
    return _loosest(trial, partial(_by_cvxpy, trial.problem, method), 10.0 ** -np.arange(first, 15))


def judge_nearest(problem: Nearest, answer: Answer, dtype: str) -> Verdict:
    error = float(np.abs(answer.x - problem.x).max())
    return Verdict(accepted=error <= ERROR[dtype], point_error=error)


def nearest_problems(options: Options) -> list[Case]:
    sizes = {"correlation": (100, 10), "signal": (100_000, 300), "image": (128, 8)}
    return [
        Case(f"{kind} {both[options.quick]}", kind, partial(nearest, kind, both[options.quick]))
        for kind, both in sizes.items()
    ]


class Transport(NamedTuple):
    cost: np.ndarray
    margins: np.ndarray
    weight: float


def _sinkhorn(cost: np.ndarray, margins: np.ndarray, weight: float, tol: float) -> np.ndarray:
    """With plain scalings, which are fastest where they do not underflow."""
    kernel, right = np.exp(-cost / weight), np.ones(cost.shape[1])
    for _ in range(100_000):
        left = margins[0] / (kernel @ right)
        right, last = margins[1] / (left @ kernel), right
        if np.abs(right / last - 1).max() <= tol:
            break
    return left[:, None] * kernel * right


def transport(size: int, weight: float) -> Transport:
    rng = np.random.default_rng(0)
    (source, target), masses = rng.random((2, size, 2)), rng.random((2, size)) + 0.2
    margins = masses / masses.sum(axis=1, keepdims=True)
    return Transport(((source[:, None] - target) ** 2).sum(-1), margins, weight)


def _direction(problem: Transport) -> np.ndarray:
    return np.random.default_rng(1).normal(size=problem.cost.shape)


def solve_transport(trial: Trial) -> Result:
    """The time is that of the plan alone."""
    cost, margins, weight = trial.problem

    def solve(cost: jax.Array, margins: jax.Array, weight: jax.Array) -> jcp.Solution:
        rows = lambda plan: jnp.stack([plan.sum(1), plan.sum(0)]) - margins
        options = {"regularizer": jcp.Entropy(weight), "equality": rows, "throw": False}
        return jcp.minimize(lambda plan: jnp.sum(plan * cost), jnp.zeros_like(cost), **options)

    answer, outcome = ours.compiled(solve, cost, margins, weight, budget=BUDGET_SECONDS)
    plan = lambda cost: solve(cost, jnp.asarray(margins), jnp.asarray(weight)).x
    slope = jax.jvp(plan, (jnp.asarray(cost),), (jnp.asarray(_direction(trial.problem)),))[1]
    return Answer(answer.x, slope), outcome


def sinkhorn(trial: Trial) -> Result:
    return _loosest(trial, partial(_sinkhorn, *trial.problem), 10.0 ** -np.arange(5, 13))


def judge_transport(problem: Transport, answer: Answer, dtype: str) -> Verdict:
    """Entries that float32 cannot hold are left out."""
    moved = lambda t: _sinkhorn(problem.cost + t * _direction(problem), *problem[1:], 1e-14)
    plan, floor = moved(0), 1e-25 if dtype == "float32" else 0
    error, slope_error = float(np.max(np.abs(answer.x - plan) / (plan + floor))), None
    if answer.derivative is not None:
        slope = (moved(1e-6) - moved(-1e-6)) / 2e-6
        slope_error = float(np.abs(answer.derivative - slope).max() / np.abs(slope).max())
    accepted = error <= ERROR[dtype] and (slope_error or 0) <= ERROR[dtype]
    return Verdict(accepted=accepted, point_error=error, gradient_error=slope_error)


def transport_problems(options: Options) -> list[Case]:
    size = 10 if options.quick else 100
    return [
        Case(f"ε = {w:g}", "plan", partial(transport, size, w))
        for w in options.few((1.0, 0.1, 0.01))
    ]


NEAREST = Suite(
    nearest_problems,
    [Solver(OURS, solve_nearest), Solver("CVXPY", cvxpy, in_jax=False)],
    judge_nearest,
)
TRANSPORT = Suite(
    transport_problems,
    [Solver(OURS, solve_transport), Solver("Sinkhorn", sinkhorn, in_jax=False)],
    judge_transport,
)
