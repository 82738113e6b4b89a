"""Small CUTEst problems: all of them against IPOPT and SLSQP, and the polyhedral ones by PASA."""

from functools import partial

import jax
import numpy as np

import jaxcprox as jcp
from benchmarks.harness import OURS, Case, Options, Solver, Suite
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


PEERS = [
    Solver("ipopt", cutest_peers.ipopt, in_jax=False),
    Solver("slsqp", cutest_peers.slsqp, in_jax=False),
]
METHODS = {OURS: None, "InteriorPoint": jcp.InteriorPoint()}
CUTEST = Suite(all_problems, ours.solvers(ours.state_cutest, METHODS) + PEERS, judge)
POLYHEDRAL = Suite(
    polyhedral_problems, ours.solvers(state_polyhedral, {OURS: None, "PASA": jcp.PASA()}), judge
)
