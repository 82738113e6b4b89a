"""Where InteriorPoint overtakes ProxNewton, which sets the rule for `solver=None`."""

from functools import partial

import jaxcprox as jcp
from benchmarks.harness import Case, Options, Solver, Suite
from benchmarks.problems.control import crane, windows

from .models import CAP_SECONDS, build, judge, solve

MAX_STEPS = 100


def problems(options: Options) -> list[Case]:
    """Each kind varies one quantity of the rule."""
    kinds = {
        "size": [partial(crane, horizon) for horizon in (8, 20, 50)],
        "rows": [partial(windows, 1000, m, 5) for m in (20, 100, 200, 400)],
        "density": [partial(windows, 300, 150, width) for width in (6, 30, 90)],
    }
    return [
        Case(
            f"{model.func.__name__} {' '.join(map(str, model.args))}",
            kind,
            partial(build, options.folder, model),
            cap=CAP_SECONDS,
        )
        for kind, models in kinds.items()
        for model in options.few(models)
    ]


SOLVERS = [
    Solver(method.__name__, partial(solve, solver=method(), max_steps=MAX_STEPS))
    for method in (jcp.ProxNewton, jcp.InteriorPoint)
]
CROSSOVER = Suite(problems, SOLVERS, judge)
