"""A trial of jaxcprox alone on one ℓ1 problem."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from benchmarks import kkt
from benchmarks.problems.l1_problem import L1Problem
from benchmarks.records import Outcome, Verdict
from benchmarks.solvers import ours
from benchmarks.suites import Case, Trial

GAP_TOLERANCE = 1e-7


def _build(generator: Callable[..., L1Problem], parameters: tuple[Any, ...]) -> Trial:
    problem = generator(*parameters)

    def trial(_: str) -> Iterator[tuple[Outcome, Verdict]]:
        x, outcome = ours.for_l1(problem)(problem.x0)
        yield outcome, kkt.checker(problem, GAP_TOLERANCE)(x)

    return trial


def l1_case(generator: Callable[..., L1Problem], *parameters: Any) -> Case:
    return Case(generator.__name__, partial(_build, generator, parameters))
