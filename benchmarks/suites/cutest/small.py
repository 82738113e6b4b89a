"""Small CUTEst problems: all of them against IPOPT and SLSQP, and the polyhedral ones by PASA."""

from functools import partial

import jax
import numpy as np

import jaxcprox as jcp
from benchmarks.harness import OURS, Case, Options, Result, Solver, Suite, Trial
from benchmarks.judges.cutest import judge
from benchmarks.problems import cutest
from benchmarks.solvers import cutest_peers, ours

CAP_SECONDS = 2.0


def from_each_start(name: str, options: Options) -> list[cutest.Instance]:
    instance = cutest.instance(options.folder, name)
    others = [cutest.other_start(instance, name, seed) for seed in range(options.starts)]
    if options.units is not None:
        instance = cutest.change_units(instance, name, options.units, options.decades)
    return [instance, *(instance._replace(x0=start / instance.unit) for start in others)]


def all_problems(options: Options) -> list[Case]:
    return [
        Case(
            row["name"],
            row["kind"],
            partial(from_each_start, row["name"], options),
            cap=CAP_SECONDS,
            later_kind=f"{row['kind']}, other starts",
            variant="" if options.units is None else f"-units{options.units}x{options.decades}",
        )
        for row in cutest.selection(options)
    ]


def polyhedral_problems(options: Options) -> list[Case]:
    """The problems whose constraints are linear, or are only bounds."""
    return [
        Case(row["name"], "polyhedral", partial(cutest.instance, options.folder, row["name"]))
        for row in cutest.solvable(options)
        if int(row["linear"])
    ]


def state_polyhedral(instance: cutest.Instance) -> ours.Statement:
    model, problem, rows = instance.model, instance.model.problem, None
    if model.m:
        twice = lambda x: (model.constraints(x),) * 2
        matrix, offset = jax.jit(jax.jacfwd(twice, has_aux=True))(np.zeros(model.n))
        lower = np.where(np.arange(model.m) < model.equalities, -offset, -np.inf)
        rows = jcp.Linear(matrix, lower, -offset)
    bounds = problem.lower, problem.upper
    return {"fn": problem.f, "x0": instance.x0, "linear": rows, "bounds": bounds}


def under_jit(trial: Trial) -> Result | None:
    """Without the tracing that each eager call repeats. It is timed from the first start alone."""
    if trial.earlier:
        return None
    statement = ours.on_device(ours.state_cutest(trial.problem))
    start = statement.pop("x0")
    return ours.compiled(lambda x0: jcp.minimize(x0=x0, **statement, throw=False), start)


PEERS = [
    Solver("ipopt", cutest_peers.ipopt, in_jax=False),
    Solver("slsqp", cutest_peers.slsqp, in_jax=False),
]
METHODS = {OURS: None, "InteriorPoint": jcp.InteriorPoint()}
CUTEST = Suite(
    all_problems,
    [*ours.solvers(ours.state_cutest, METHODS), Solver("under jit", under_jit), *PEERS],
    judge,
)
POLYHEDRAL = Suite(
    polyhedral_problems, ours.solvers(state_polyhedral, {OURS: None, "PASA": jcp.PASA()}), judge
)
