"""The small CUTEst problems of a data folder, also from other starts and in other units."""

import csv
import dataclasses
import functools
import importlib.util
import sys
import zlib
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any

import jax
import numpy as np

from benchmarks.options import Options
from benchmarks.records import Verdict

START_SPREAD = 0.25
START_HALVINGS = 20
QUICK_STRIDE = 30

# The judge's `Problem`: minimise f(x) with eq(x) = 0, ineq(x) <= 0, lower <= x <= upper, from x0.
Problem = Any


@functools.cache
def judge(data: Path) -> ModuleType:
    """The module `<data>/cutest/judge.py`, which loads problems and judges points."""
    spec = importlib.util.spec_from_file_location("cutest_judge", data / "cutest" / "judge.py")
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@functools.cache
def catalogue(data: Path) -> dict[str, dict[str, str]]:
    """The rows of `<data>/cutest/problems.csv`, by problem name."""
    with (data / "cutest" / "problems.csv").open(newline="") as file:
        return {row["name"]: row for row in csv.DictReader(file)}


def load(data: Path, name: str) -> Problem:
    return judge(data).load(name, catalogue(data)[name]["module"])


def selection(options: Options) -> list[dict[str, str]]:
    if options.data is None:
        raise SystemExit("This suite needs --data, a folder with cutest/problems.csv.")
    return list(catalogue(options.data).values())[:: QUICK_STRIDE if options.quick else 1]


def solvable(options: Options) -> list[dict[str, str]]:
    return [row for row in selection(options) if row["kind"] == "solvable"]


def checker(data: Path, name: str) -> Callable[[np.ndarray], Verdict]:
    """The judge's verdict on a point."""
    best, measure = (
        float(catalogue(data)[name]["best"] or "nan"),
        judge(data).measurer(load(data, name)),
    )

    def check(x: np.ndarray) -> Verdict:
        with np.errstate(all="ignore"):
            objective, violation, residual = map(float, measure(np.asarray(x)))
        return Verdict(
            accepted=judge(data).solved(objective, violation, residual, best),
            objective=objective,
            violation=violation,
            residual=residual,
            gap=(objective - best) / max(1, abs(best)),
        )

    return check


def constraint_counts(problem: Problem) -> tuple[int, int]:
    """The numbers of equalities and of inequalities."""
    return tuple(jax.eval_shape(part, problem.x0).size for part in (problem.eq, problem.ineq))


def _generator(purpose: str, name: str, seed: int) -> np.random.Generator:
    """A stream that does not depend on which other problems run, or in what order."""
    return np.random.default_rng([seed, zlib.crc32(f"{purpose} {name}".encode())])


def other_start(
    problem: Problem, name: str, seed: int, check: Callable[[np.ndarray], Verdict]
) -> np.ndarray:
    """Add Gaussian noise of size 0.25·max(1, |x0|) to each coordinate, and clip to the bounds.

    The noise is halved until `check` finds the functions finite at the new start.
    """
    noise = _generator("start", name, seed).standard_normal(problem.x0.size)
    shift = START_SPREAD * np.maximum(1, np.abs(problem.x0)) * noise
    for halvings in range(START_HALVINGS):
        x0 = np.clip(problem.x0 + shift / 2**halvings, problem.lower, problem.upper)
        if np.isfinite(check(x0).objective):
            return x0
    return problem.x0


def change_units(
    problem: Problem, name: str, seed: int, decades: int = 3
) -> tuple[Problem, np.ndarray]:
    """Scale the objective, each row and each variable by its own 10ᵏ, with |k| ≤ `decades`.

    Returns the new problem and `unit`: its point z is `unit * z` in the original units.
    """
    rng = _generator("units", name, seed)
    f_scale, eq_scale, ineq_scale, unit = (
        10.0 ** rng.integers(-decades, decades + 1, shape)
        for shape in ((), *constraint_counts(problem), problem.x0.size)
    )
    rescaled = dataclasses.replace(
        problem,
        f=lambda z: f_scale * problem.f(unit * z),
        eq=lambda z: eq_scale * problem.eq(unit * z),
        ineq=lambda z: ineq_scale * problem.ineq(unit * z),
        x0=problem.x0 / unit,
        lower=problem.lower / unit,
        upper=problem.upper / unit,
    )
    return rescaled, unit
