"""Time one solver on ℓ1 regression, at the loosest tolerance that reaches the common residual."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxcprox as jcp
from benchmarks.isolation import in_child
from benchmarks.options import Options
from benchmarks.problems import regression
from benchmarks.problems.regression import Regression
from benchmarks.records import Outcome, Verdict
from benchmarks.solvers.regression_peers import PEERS, Peer
from benchmarks.suites import Case, Trial
from benchmarks.timing import best_time, first_call_cost, timed

Result = tuple[Outcome, Verdict]
# Takes the loss, the start, the weights and keywords of `minimize`.
Driver = Callable[..., jcp.Solution]

TOLERANCES = (1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-9, 1e-10)
BUDGET_SECONDS = 2.0


def separately(loss: jcp.Logistic, x0: jax.Array, weights: np.ndarray, **options) -> jcp.Solution:
    solutions = [jcp.minimize(loss, x0, regularizer=jcp.L1(float(w)), **options) for w in weights]
    return jax.tree.map(lambda *leaves: np.stack(leaves), *solutions)


def run_ours(problem: Regression, weights: np.ndarray, driver: Driver) -> Result:
    kind = jcp.Logistic if problem.logistic else jcp.LeastSquares
    loss, conversion = best_time(lambda: jax.block_until_ready(kind(problem.A, problem.y)))
    x0 = jnp.zeros(problem.A.shape[1])

    def solve(tol: float, max_steps: int | None = None) -> jcp.Solution:
        sol = driver(loss, x0, weights, tol=tol, max_steps=max_steps, throw=False)
        return jax.block_until_ready(sol)

    compile_time = first_call_cost(partial(solve, TOLERANCES[0], 0))
    # The worst of many weights needs a tighter tolerance than one does.
    for tol in TOLERANCES[2 * (weights.size > 1) :]:
        if problem.check(weights, solve(tol).x).accepted:
            break
    sol, seconds = best_time(partial(solve, tol), BUDGET_SECONDS)
    status = jcp.Status(int(np.max(sol.status)))
    outcome = Outcome(
        status=f"{status.name}, tol {tol:g}",
        claimed=status == jcp.Status.CONVERGED,
        steps=int(np.sum(sol.stats.steps)),
        solve_time=seconds,
        compile_time=compile_time,
        conversion_time=conversion,
    )
    return outcome, problem.check(weights, sol.x)


def run_peer(problem: Regression, weights: np.ndarray, peer: Peer, cap: float) -> Result:
    """A peer that never reaches the residual is timed on its last try, as a lower bound."""
    compile_time = first_call_cost(partial(peer.fit, weights[len(weights) // 2 :][:1], 1e-4))
    said = partial(Outcome, compile_time=compile_time)
    for tol in peer.tolerances:
        call = partial(peer.fit, weights, tol)
        found = in_child(partial(timed, call), cap, fork=True) if peer.forks else timed(call)
        if found is None:
            return said(status=f"capped, tol {tol:g}", capped=True, solve_time=cap), Verdict()
        verdict, seconds = problem.check(weights, found[0]), found[1]
        if verdict.accepted:
            if seconds < BUDGET_SECONDS:
                seconds = min(seconds, best_time(call, BUDGET_SECONDS)[1])
            return said(status=f"tol {tol:g}", claimed=True, solve_time=seconds), verdict
        if verdict.residual > 10 * regression.RESIDUAL and not peer.forks:
            break
    return said(status=f"short, tol {tol:g}", capped=True, solve_time=seconds), verdict


def build(load: Callable[[], Regression], count: int, ours: dict[str, Driver], cap: float) -> Trial:
    problem = load()
    weights = problem.grid(count)

    def trial(solver: str) -> Iterator[Result]:
        if solver in ours:
            yield run_ours(problem, weights, ours[solver])
            return
        with warnings.catch_warnings(action="ignore"):
            peer = PEERS[solver](problem)
            result = peer and run_peer(problem, weights, peer, cap)
        if result:
            yield result

    return trial


def regression_cases(
    options: Options, count: int, ours: dict[str, Driver], cap: float
) -> dict[str, Case]:
    """A case with `count` weights for each loss, on the data folder's sets and on LIBSVM files."""
    sources: dict[str, Callable[[str], Regression]] = {}
    if options.data is not None:
        names = ("leukemia",) if options.quick else regression.DATASETS
        sources = {name: partial(regression.from_folder, options.data, name) for name in names}
    sources |= {Path(path).name: partial(regression.from_libsvm, path) for path in options.libsvm}
    if not sources:
        raise SystemExit("This suite needs --data or --libsvm.")
    return {
        f"{name} {loss}": Case(
            loss, partial(build, partial(load, loss), count, ours, options.cap or cap)
        )
        for name, load in sources.items()
        for loss in regression.LOSSES
    }
