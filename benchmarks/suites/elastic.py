"""Problem (6.4) of Curtis, Qu and Robinson: f + λ‖a‖₁ with c(x) − s + a = 0, from CUTEst."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxcprox as jcp
from benchmarks import tables
from benchmarks.ladder import climb
from benchmarks.options import Options
from benchmarks.problems import cutest
from benchmarks.records import Outcome, Record, Verdict
from benchmarks.solvers import cutest_peers
from benchmarks.suites import Case, Trial

METHODS = {"DecompositionPG": jcp.DecompositionPG(), "ProxNewton": jcp.ProxNewton()}
SOLVERS = tuple(METHODS)
FEASIBILITY, STATIONARITY, SMALL, BETTER = 1e-6, 1e-4, 1e-8, 1e-6
MAX_GRADIENT = 100


def build(data: Path, name: str) -> Trial:
    problem = cutest.load(data, name)
    callbacks = cutest_peers.Callbacks(problem)
    at, n, m, equalities = callbacks.evaluator(), callbacks.n, callbacks.m, callbacks.equalities
    weight = np.abs(cutest_peers.ipopt_multipliers(callbacks)).max() + 10
    x0 = np.clip(problem.x0, problem.lower, problem.upper)
    first, slacks = at(x0), m - equalities
    start = np.concatenate([x0, np.minimum(first.constraints[equalities:], 0), np.zeros(m)])
    lower = np.concatenate([problem.lower, np.full(slacks + m, -np.inf)])
    upper = np.concatenate([problem.upper, np.zeros(slacks), np.full(m, np.inf)])
    weights = np.concatenate([np.zeros(n + slacks), np.full(m, weight)])
    extra = np.hstack([-np.eye(m)[:, equalities:], np.eye(m)])
    # The paper's tolerances apply after its scaling (6.3).
    scale = lambda slopes: MAX_GRADIENT / np.abs(slopes).max(axis=-1, initial=MAX_GRADIENT)
    emphasis, row_scale = scale(first.gradient), scale(first.jacobian)

    fn = lambda z: problem.f(z[:n])

    def rows(z: jax.Array) -> jax.Array:
        inequalities = problem.ineq(z[:n]) - z[n:-m]
        return jnp.concatenate([problem.eq(z[:n]), inequalities]) + z[-m:]

    def check(sol: jcp.Solution) -> Verdict:
        z, y = np.asarray(sol.x), np.asarray(sol.multipliers.equality)
        here, a = at(z[:n]), z[-m:]
        pull = emphasis * np.concatenate([here.gradient + y @ here.jacobian, y @ extra])
        moved = z - np.clip(z, pull - emphasis * weights, pull + emphasis * weights)
        residual = np.linalg.norm(z - np.clip(moved, lower, upper))
        violation = np.linalg.norm(row_scale * (here.constraints + extra @ z[n:]))
        return Verdict(
            accepted=bool(violation <= FEASIBILITY and residual <= STATIONARITY),
            objective=here.objective + weight * np.abs(a).sum(),
            violation=violation,
            residual=residual,
            nonzeros=int(np.count_nonzero(a)),
            point_error=np.abs(a).max(),
        )

    def trial(solver: str) -> Iterator[tuple[Outcome, Verdict]]:
        statement = {"regularizer": jcp.L1(weights), "equality": rows, "bounds": (lower, upper)}
        tolerances = (1e-5, 1e-7, 1e-9, 1e-11)
        yield climb(tolerances, check, fn, start, **statement, solver=METHODS[solver])

    return trial


def cases(options: Options) -> dict[str, Case]:
    names = [
        row["name"]
        for row in cutest.solvable(options)
        if 0 < int(row["inequalities"]) <= int(row["n"]) - int(row["equalities"])
    ]
    return {name: Case("elastic", partial(build, options.data, name)) for name in names}


def _feasible(verdict: Verdict) -> bool:
    return verdict.violation is not None and verdict.violation < FEASIBILITY


def _lower(own: Verdict, other: Verdict) -> bool:
    """(6.6), between two feasible points."""
    if not (_feasible(own) and _feasible(other)):
        return False
    least = min(own.objective, other.objective)
    return other.objective - own.objective >= BETTER * max(1, abs(least))


def sections(records: list[Record]) -> dict[str, list[tables.Row]]:
    rows = []
    for solver, group in tables.grouped(records, "solver").items():
        others = {r.case: r.verdict for r in records if r.solver != solver}
        pairs = [(r.verdict, others.get(r.case, r.verdict)) for r in group]
        columns = {
            "Feasible": lambda own, _: _feasible(own),
            "Feasible, better objective": _lower,
            "Performs better": lambda a, b: _lower(a, b) or _feasible(a) > _feasible(b),
            "a is zero": lambda own, _: own.nonzeros == 0,
            "a is small": lambda own, _: own.point_error is not None and own.point_error <= SMALL,
            "KKT found": lambda own, _: own.accepted,
        }
        counts = {name: str(sum(test(*pair) for pair in pairs)) for name, test in columns.items()}
        rows.append({"Solver": solver, "Problems": str(len(group)), **counts})
    return {
        "The columns of Table 6.2": rows,
        "Summary": tables.summary(records),
        "Unsolved": tables.per_case([r for r in records if not r.solved]),
    }
