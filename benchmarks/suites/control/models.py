"""Five COPS models and three of our own, each at three sizes, and twelve power grids."""

import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxcprox as jcp
from benchmarks.harness import OURS, Answer, Case, Options, Result, Solver, Suite, Trial, Verdict
from benchmarks.harness.timing import compile_ahead, timed
from benchmarks.judges.limits import SINGLE_GAP, SINGLE_VIOLATION, loosened, of_rounding
from benchmarks.problems import control
from benchmarks.problems.control import Instance, Model
from benchmarks.solvers import control_peers, ours

GAP, VIOLATION = 1e-4, 1e-6
CAP_SECONDS = 10.0


def build(data: Path, model: Callable[[], Model]) -> Instance:
    """The reference objective is IPOPT's, at a tight tolerance and with exact bounds."""
    instance = Instance(model(), control.shared(data, "backends"))
    x, _ = control_peers.ipopt_for(instance, tol=1e-10, **control_peers.EXACT_BOUNDS)()
    return instance._replace(reference=float(instance.objective(x)))


def problems(options: Options) -> list[Case]:
    data = options.folder
    models = [
        (f"{name} {size}", "COPS", partial(control.cops, data, name, size))
        for name, sizes in control.COPS_SIZES.items()
        for size in options.few(sizes)
    ]
    models += [
        (path.stem.split("_")[1], "grids", partial(control.power_flow, data, path))
        for path in options.few(sorted((data / "data" / "opf").glob("*.npz")))
    ]
    models += [
        (f"{model.__name__} {size}", "own", partial(model, size))
        for model, sizes in control.OWN.items()
        for size in options.few(sizes)
    ]
    return [
        Case(name, kind, partial(build, data, model), cap=CAP_SECONDS)
        for name, kind, model in models
    ]


def solve(trial: Trial, **options: Any) -> Result:
    """Under `jit`. The analysis is counted as conversion, and includes the first tracing."""
    instance, model = trial.problem, trial.problem.model
    rows = {"equality": instance.equalities, "inequality": instance.inequalities}
    options |= {"bounds": (model.lower, model.upper), "throw": False}
    call = partial(jcp.minimize, instance.objective, **rows, **options)
    start, begin = ours.on_device(model.start), time.perf_counter()
    jax.eval_shape(call, start)
    traced = time.perf_counter() - begin
    program, compilation = compile_ahead(call, start)
    sol, seconds = timed(partial(program, start), control_peers.BUDGET_SECONDS)
    costs = {"solve_time": seconds, "conversion_time": traced, **compilation}
    return Answer(sol.x), ours.outcome_of(sol.status, sol.stats.steps, **costs)


def judge(instance: Instance, answer: Answer, dtype: str) -> Verdict:
    """A nonconvex model has several minima, so a lower objective passes if its point is feasible.

    A point that is lower only because it is slightly infeasible does not: see `EXACT_BOUNDS`.
    """
    x, model = answer.x, instance.model
    rows = lambda x: np.concatenate(
        [instance.equalities(x), -instance.equalities(x), instance.inequalities(x)]
    )
    excess = np.concatenate(
        [rows(x) - of_rounding(rows, x, dtype), model.lower - x, x - model.upper]
    )
    value, violation = float(instance.objective(x)), float(excess.max())
    gap, allowed = (
        (value - instance.reference) / abs(instance.reference),
        loosened(GAP, dtype, SINGLE_GAP),
    )
    feasible = violation <= loosened(
        VIOLATION if gap >= -allowed else VIOLATION / 1000, dtype, SINGLE_VIOLATION
    )
    return Verdict(
        accepted=feasible and gap <= allowed, objective=value, violation=violation, gap=gap
    )


CONTROL = Suite(
    problems,
    [
        Solver(OURS, solve),
        Solver("IPOPT", control_peers.ipopt, in_jax=False),
        Solver(
            "IPOPT, adaptive", partial(control_peers.ipopt, mu_strategy="adaptive"), in_jax=False
        ),
        Solver("pounce", control_peers.pounce, in_jax=False),
    ],
    judge,
)
