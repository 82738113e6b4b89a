"""The 72 small convex QPs of Maros and Mészáros (1999), against their published optima."""

import csv
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import jax
import numpy as np
from scipy.io import loadmat

import jaxcprox as jcp
from benchmarks.isolation import in_child
from benchmarks.ladder import climb
from benchmarks.options import Options
from benchmarks.records import Outcome, Verdict
from benchmarks.solvers import OURS
from benchmarks.suites import Case, Trial

METHODS = {OURS: None, "PASA": jcp.PASA()}
SOLVERS = tuple(METHODS)
VIOLATION, GAP, INFINITE = 1e-6, 1e-5, 1e19
MAX_STEPS, CAP_SECONDS = 150, 40.0


def objective(x: jax.Array, hessian: jax.Array, slope: jax.Array, offset: float) -> jax.Array:
    return x @ (hessian @ x) / 2 + slope @ x + offset


def solve(path: Path, optimum: float, solver: str) -> tuple[Outcome, Verdict]:
    file = loadmat(path)
    hessian, matrix = (file[key].toarray().astype(float) for key in "PA")
    slope, offset, lower, upper = (file[key].astype(float).ravel() for key in "qrlu")
    lower[lower < -INFINITE], upper[upper > INFINITE] = -np.inf, np.inf
    n, args = slope.size, (hessian, slope, float(offset[0]))
    # The last n rows are the bounds.
    rows, bounds = jcp.Linear(matrix[:-n], lower[:-n], upper[:-n]), (lower[-n:], upper[-n:])

    def check(sol: jcp.Solution) -> Verdict:
        x = np.asarray(sol.x)
        values, value = matrix @ x, objective(x, *args)
        violation = np.max(
            np.abs(values - np.clip(values, lower, upper)) / np.maximum(1, abs(values))
        )
        gap = (value - optimum) / max(1, abs(optimum))
        accepted = bool(violation < VIOLATION and abs(gap) <= GAP)
        return Verdict(accepted=accepted, objective=value, violation=violation, gap=gap)

    statement = {"linear": rows, "bounds": bounds, "solver": METHODS[solver]}
    return climb([None], check, objective, np.zeros(n), args, **statement, max_steps=MAX_STEPS)


def build(path: Path, optimum: float, cap: float) -> Trial:
    def trial(solver: str) -> Iterator[tuple[Outcome, Verdict]]:
        run, capped = partial(solve, path, optimum, solver), Outcome(status="capped", capped=True)
        # One step of PASA on a degenerate problem can take minutes. Its cap includes compiling.
        yield run() if solver == OURS else in_child(run, cap) or (capped, Verdict())

    return trial


def cases(options: Options) -> dict[str, Case]:
    if options.data is None:
        raise SystemExit("The maros suite needs --data.")
    folder = options.data / "data" / "maros"
    with (folder / "index.csv").open(newline="") as file:
        rows = [row for row in csv.DictReader(file) if row["small"] == "1"]
    cap = options.cap or CAP_SECONDS
    return {
        row["name"]: Case(
            "qp", partial(build, folder / f"{row['name']}.mat", float(row["optimum"]), cap)
        )
        for row in rows[:: 20 if options.quick else 1]
    }
