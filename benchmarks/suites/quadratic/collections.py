"""The 72 small QPs of Maros and Mészáros (1999), and robots' QPs (Caron et al.) in both dtypes."""

import csv
from functools import partial

import numpy as np
from scipy import linalg, optimize

import jaxcprox as jcp
from benchmarks.harness import Answer, Case, Options, Suite, Verdict
from benchmarks.judges.limits import (
    SINGLE_GAP,
    SINGLE_VIOLATION,
    loosened,
)
from benchmarks.problems import qp
from benchmarks.problems.qp import QP
from benchmarks.solvers import ours

MAROS_VIOLATION, MAROS_GAP = 1e-6, 1e-5
MAROS_SETTINGS = {"max_steps": 150, "budget": 0}
CAP_SECONDS = 40.0
CONTROLLER_ERROR = {"float32": 1e-4, "float64": 1e-7}
"""In the objective and in the rows, relative to 1 or to their size."""
KINEMATICS_ERROR = 1e-2
"""In x, relative to its largest entry, since these objectives are tiny."""


def state(problem: QP) -> ours.Statement:
    return {
        "fn": qp.objective,
        "x0": np.zeros(problem.A.shape[1]),
        "args": problem.args,
        "linear": jcp.Linear(problem.A, problem.lower, problem.upper),
        "bounds": problem.bounds,
    }


def violation_of(
    values: np.ndarray, lower: np.ndarray, upper: np.ndarray, rounding: np.ndarray | float = 0.0
) -> float:
    excess = np.abs(values - np.clip(values, lower, upper)) - rounding
    return float(np.max(excess / np.maximum(1, np.abs(values)), initial=0))


def feasibility(problem: QP, x: np.ndarray, dtype: str) -> tuple[float, bool]:
    """The violation of the rows and bounds, and whether it is within the limit.

    In float32 it leaves out ten roundings of each row's terms, which may dwarf their sum.
    """
    rounding = 10 * np.finfo(dtype).eps * (abs(problem.A) @ np.abs(x)) if dtype == "float32" else 0
    rows = violation_of(problem.A @ x, problem.lower, problem.upper, rounding)
    violation = max(rows, violation_of(x, *problem.bounds))
    return violation, violation < loosened(MAROS_VIOLATION, dtype, SINGLE_VIOLATION)


def _measures(problem: QP, x: np.ndarray) -> tuple[float, float, float]:
    """The objective, its relative gap, and the relative violation of the rows."""
    value = float(qp.objective(x, *problem.args))
    gap = (value - problem.optimum) / max(1, abs(problem.optimum))
    return value, gap, violation_of(problem.A @ x, problem.lower, problem.upper)


def maros_problems(options: Options) -> list[Case]:
    folder = options.folder / "data" / "maros"
    with (folder / "index.csv").open(newline="") as file:
        optima = {r["name"]: float(r["optimum"]) for r in csv.DictReader(file) if r["small"] == "1"}
    return [
        Case(name, "qp", partial(qp.maros_meszaros, folder / f"{name}.mat", best), cap=CAP_SECONDS)
        for name, best in list(optima.items())[:: 20 if options.quick else 1]
    ]


def judge_maros(problem: QP, answer: Answer, dtype: str) -> Verdict:
    value, gap, _ = _measures(problem, answer.x)
    violation, feasible = feasibility(problem, answer.x, dtype)
    accepted = feasible and abs(gap) <= loosened(MAROS_GAP, dtype, SINGLE_GAP)
    return Verdict(accepted=accepted, objective=value, violation=violation, gap=gap)


def robot_problems(options: Options) -> list[Case]:
    mpc, ik = (sorted((options.folder / "data" / name).glob("*.npz")) for name in ("mpc", "ik"))
    builders = {"mpc": partial(qp.controllers, options.few(mpc, 3))}
    builders |= {path.stem: partial(qp.inverse_kinematics, path) for path in options.few(ik)}
    return [
        Case(f"{name} {dtype}", name, build, dtype)
        for dtype in options.dtypes
        for name, build in builders.items()
    ]


def _exact(P: np.ndarray, q: np.ndarray, G: np.ndarray, h: np.ndarray) -> np.ndarray:
    """The minimiser with G·x ≤ h, by Lawson and Hanson's reduction to nonnegative least squares."""
    finite = np.isfinite(h) & G.any(axis=1)
    G, h, factor = G[finite], h[finite], linalg.cholesky(P, lower=True)
    free = -linalg.cho_solve((factor, True), q)
    rows, excess = linalg.solve_triangular(factor, G.T, lower=True), G @ free - h
    if np.all(excess <= 0):
        return free
    sizes = np.linalg.norm(rows, axis=0)
    scale = np.max(excess / sizes)
    stacked = np.vstack([rows, excess / scale]) / sizes
    y, _ = optimize.nnls(stacked, np.eye(len(stacked))[-1], maxiter=10_000)
    y *= scale / sizes / (1 - stacked[-1] @ y)
    return free - linalg.cho_solve((factor, True), y @ G)


def judge_robots(problem: QP, answer: Answer, dtype: str) -> Verdict:
    if problem.optimum is None:
        exact = _exact(*problem.args, problem.A, problem.upper)
        error = float(np.abs(answer.x - exact).max() / max(np.abs(exact).max(), 1e-300))
        return Verdict(accepted=error <= KINEMATICS_ERROR, point_error=error)
    value, gap, violation = _measures(problem, answer.x)
    accepted = max(abs(gap), violation) <= CONTROLLER_ERROR[dtype]
    return Verdict(accepted=accepted, objective=value, violation=violation, gap=gap)


# One step of PASA on a degenerate problem can take minutes, so it is stopped from outside.
PASA = ours.solvers(state, {"PASA": jcp.PASA()}, isolated=True, **MAROS_SETTINGS)
MAROS = Suite(maros_problems, ours.solvers(state, **MAROS_SETTINGS) + PASA, judge_maros)
ROBOTS = Suite(robot_problems, ours.solvers(state, budget=0), judge_robots)
