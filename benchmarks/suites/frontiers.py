"""The five OR-Library efficient frontiers (Chang et al., 2000), at 2,000 returns each."""

import dataclasses
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

import jaxcprox as jcp
from benchmarks.options import Options
from benchmarks.records import Outcome, Verdict
from benchmarks.solvers import OURS
from benchmarks.suites import Case, Trial
from benchmarks.timing import best_time, compile_jax

METHODS = {OURS: None, "PASA": jcp.PASA()}
GAP, VIOLATION = 1e-5, 1e-6
TOLERANCES = (1e-5, 1e-6, 1e-7, 1e-8, 1e-9, 1e-10)


def variance(x: jax.Array, covariance: jax.Array) -> jax.Array:
    return x @ (covariance @ x)


def traced(solver: jcp.PASA | None, covariance: jax.Array, rows: jax.Array, limits: jax.Array):
    """Each point starts on the line through the two before it."""

    def solve(limit: jax.Array, last: jcp.Solution | None) -> jcp.Solution:
        statement = {"linear": jcp.Linear(rows, limit, limit), "bounds": (0.0, None)}
        x0 = jnp.full(len(covariance), 1 / len(covariance))
        return jcp.minimize(
            variance, x0, covariance, **statement, solver=solver, warm_start=last, throw=False
        )

    def advance(carry: tuple, inputs: tuple) -> tuple[tuple, tuple]:
        (last, older), (limit, stride) = carry, inputs
        newer = last.x, last.multipliers
        x, y = jax.tree.map(lambda a, b: a + stride * (a - b), newer, older)
        sol = solve(limit, dataclasses.replace(last, x=x, multipliers=y))
        return (sol, newer), (sol.x, sol.success, sol.stats.steps)

    first = solve(limits[0], None)
    start = first, (first.x, first.multipliers)
    changes = jnp.diff(limits[:, 0])
    return jax.lax.scan(advance, start, (limits, jnp.pad(changes[1:] / changes[:-1], (2, 0))))[1]


def osqp_loop(
    covariance: np.ndarray, rows: np.ndarray, limits: np.ndarray, tol: float, secant: bool
):
    """With `secant`, the same starts as ours; otherwise OSQP's own, from the last point."""
    import osqp

    n, model = len(covariance), osqp.OSQP()
    lower, upper = np.zeros(n + 2), np.full(n + 2, np.inf)
    lower[:2] = upper[:2] = limits[0]
    matrix = sparse.csc_matrix(np.vstack([rows, np.eye(n)]))
    settings = {"eps_abs": tol, "eps_rel": tol, "check_termination": 5}
    hessian = sparse.csc_matrix(np.triu(covariance))
    model.setup(
        hessian, np.zeros(n), matrix, lower, upper, verbose=False, max_iter=10**5, **settings
    )
    newer = older = np.zeros(2 * n + 2)
    changes = np.diff(limits[:, 0])
    for limit, stride in zip(limits, np.pad(changes[1:] / changes[:-1], (2, 0)), strict=True):
        lower[:2] = upper[:2] = limit
        model.update(l=lower, u=upper)
        if secant:
            guess = newer + stride * (newer - older)
            model.warm_start(guess[:n], guess[n:])
        found = model.solve(raise_error=False)
        newer, older = np.concatenate([found.x, found.y]), newer
        yield newer[:n]


def clarabel_loop(covariance: np.ndarray, rows: np.ndarray, limits: np.ndarray, tol: float):
    import clarabel

    n, settings = len(covariance), clarabel.DefaultSettings()
    settings.verbose = settings.presolve_enable = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tol
    matrix, right = sparse.csc_matrix(np.vstack([rows, -np.eye(n)])), np.zeros(n + 2)
    cones = [clarabel.ZeroConeT(2), clarabel.NonnegativeConeT(n)]
    hessian = sparse.csc_matrix(np.triu(covariance))
    model = clarabel.DefaultSolver(hessian, np.zeros(n), matrix, right, cones, settings)
    for limit in limits:
        right[:2] = limit
        model.update(b=right)
        yield np.array(model.solve().x)


PEERS = {
    "osqp": partial(osqp_loop, secant=False),
    "osqp, secant": partial(osqp_loop, secant=True),
    "clarabel": clarabel_loop,
}
SOLVERS = (*METHODS, *PEERS)


def build(path: Path, cap: float) -> Trial:
    with np.load(path) as file:
        mean, covariance, (returns, published) = file["mu"], file["cov"], file["frontier"].T
    # Unit-sized data suits the peers' absolute tolerances. A published return may be rounded up.
    rows = np.stack([mean / mean.max(), np.ones_like(mean)])
    limits = np.stack([np.minimum(returns / mean.max(), 1), np.ones_like(returns)], axis=1)
    data = covariance / published.min(), rows, limits

    def check(points: np.ndarray, end: int = len(limits)) -> Verdict:
        chosen = slice(end - len(points), end)
        gap = np.abs(np.sum(points @ covariance * points, axis=1) / published[chosen] - 1).max()
        violation = max(np.abs(points @ rows.T - limits[chosen]).max(), -points.min())
        return Verdict(
            accepted=bool(gap <= GAP and violation <= VIOLATION), gap=gap, violation=violation
        )

    def peer(loop: Callable[..., Iterator[np.ndarray]]) -> tuple[Outcome, Verdict]:
        """The loosest tolerance that is accurate. A loop ends at the cap or at a wrong point."""
        for tol in TOLERANCES:
            begin, points = time.perf_counter(), []
            for k, x in enumerate(loop(*data, tol), start=1):
                points.append(x)
                seconds = time.perf_counter() - begin
                if seconds > cap or (
                    k % 100 == 0 and not check(np.array(points[-100:]), k).accepted
                ):
                    break
            verdict = check(np.array(points), len(points))
            if verdict.accepted or seconds > cap:
                break
        capped = len(points) < len(limits) or not verdict.accepted
        said = Outcome(status=f"tol {tol:g}", claimed=not capped, capped=capped, solve_time=seconds)
        return said, verdict

    def trial(solver: str) -> Iterator[tuple[Outcome, Verdict]]:
        if solver not in METHODS:
            yield peer(PEERS[solver])
            return
        program, compile_time = compile_jax(partial(traced, METHODS[solver]), *data)
        (points, success, steps), seconds = best_time(lambda: jax.device_get(program(*data)), 1.0)
        outcome = Outcome(
            status=f"{success.sum()} converged",
            claimed=bool(success.all()),
            steps=int(steps.sum()),
            solve_time=seconds,
            compile_time=compile_time,
        )
        yield outcome, check(points)

    return trial


def cases(options: Options) -> dict[str, Case]:
    if options.data is None:
        raise SystemExit("The frontiers suite needs --data.")
    paths = sorted((options.data / "data").glob("port?.npz"))[: 1 if options.quick else None]
    return {p.stem: Case("frontier", partial(build, p, options.cap or 20.0)) for p in paths}
