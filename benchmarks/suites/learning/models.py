"""MCP paths against skglm, and multinomial ℓ1 fits against scikit-learn.

Each solver is timed at the loosest of its tolerances at which the answer is stationary.
"""

import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import softmax

import jaxcprox as jcp
from benchmarks.harness import (
    OURS,
    Answer,
    Case,
    Options,
    Outcome,
    Result,
    Solver,
    Suite,
    Trial,
    Verdict,
)
from benchmarks.harness.isolation import in_child
from benchmarks.harness.timing import timed
from benchmarks.problems import regression
from benchmarks.solvers import ours

NAMES, GAMMA, CAP_SECONDS = ("leukemia", "news20"), 3.0, 15.0
RESIDUAL = {"float32": 1e-2, "float64": 1e-6}
"""Of stationarity in any entry, relative to the weight."""
TOLERANCES = 10.0 ** -np.arange(5, 11)


class Model(NamedTuple):
    A: Any
    target: np.ndarray
    weights: np.ndarray


def _verdict(
    x: np.ndarray, gradient: np.ndarray, slope: np.ndarray, weight: Any, dtype: str
) -> Verdict:
    excess = np.where(x == 0, np.abs(gradient) - weight, np.abs(gradient + np.sign(x) * slope))
    residual = float(np.max(excess / weight))
    return Verdict(
        accepted=residual <= RESIDUAL[dtype],
        residual=residual,
        nonzeros=int(np.count_nonzero(x[-1] if np.ndim(weight) else x)),
    )


def _loosest(trial: Trial, fit: Callable[[float], np.ndarray]) -> Result:
    with warnings.catch_warnings(action="ignore"):
        for tol in TOLERANCES:
            found = in_child(partial(timed, partial(fit, tol)), trial.cap, at_cap=None, fork=True)
            if found is None:
                return None, Outcome(
                    status="capped", capped=True, solve_time=trial.cap, tolerance=tol
                )
            if trial.verdict(Answer(found[0])).accepted:
                return Answer(found[0]), Outcome(
                    status="accurate", claimed=True, solve_time=found[1], tolerance=tol
                )
    return Answer(found[0]), Outcome(status="inaccurate", capped=True, solve_time=found[1])


def mcp_path(data: Path, name: str) -> Model:
    """Least squares with 30 weights down to λmax/20. Each column has a mean square of 1."""
    problem = regression.from_folder(data, name, "lasso")
    A, m = problem.A, problem.y.size
    if sparse.issparse(A):
        A = (A @ sparse.diags(np.sqrt(m) / sparse.linalg.norm(A, axis=0))).tocsr()
    return Model(A, problem.y, np.abs(problem.y @ A).max() / m * np.geomspace(1, 0.05, 30))


def judge_mcp(model: Model, answer: Answer, dtype: str) -> Verdict:
    x, weights = np.asarray(answer.x), model.weights[:, None]
    gradient = ((model.A @ x.T).T - model.target) @ model.A / model.target.size
    return _verdict(x, gradient, np.maximum(weights - np.abs(x) / GAMMA, 0), weights, dtype)


def solve_mcp(trial: Trial) -> Result:
    A, b, weights = trial.problem
    statement = {"fn": jcp.LeastSquares(A, b), "x0": np.zeros(A.shape[1]), "weights": weights}
    statement["regularizer"] = jcp.MCP(1.0, GAMMA)
    return ours.minimize(trial, statement, tolerances=TOLERANCES[1:], budget=2, driver=jcp.path)


def skglm(trial: Trial) -> Result:
    from skglm import datafits, penalties, solvers

    A, b, weights = trial.problem
    A = A.tocsc() if sparse.issparse(A) else np.asfortranarray(A)

    def fit(tol: float, weights: np.ndarray = weights) -> np.ndarray:
        rows = [np.zeros(A.shape[1])]
        for weight in weights:
            x, size = rows[-1].copy(), max(10, np.count_nonzero(rows[-1]))
            solver = solvers.AndersonCD(
                p0=size, max_iter=200, tol=tol * weight / 10, fit_intercept=False
            )
            rows.append(
                solver.solve(
                    A, b, datafits.Quadratic(), penalties.MCPenalty(weight, GAMMA), x, A @ x
                )[0]
            )
        return np.array(rows[1:])

    fit(1e-3, weights[:8])  # Numba compiles here.
    return _loosest(trial, fit)


def multinomial(data: Path, name: str) -> Model:
    """One weight, λmax/20."""
    A = regression.from_folder(data, name, "logistic").A
    with np.load(data / "data" / f"{name}.npz") as file:
        labels = np.unique(file["y_class" if "y_class" in file else "y"], return_inverse=True)[1]
    model = Model(A, labels, np.ones(1))
    at_zero = _gradient(model, np.zeros((A.shape[1], labels.max() + 1)))
    return model._replace(weights=np.abs(at_zero).max() / np.array([20]))


def _gradient(model: Model, x: np.ndarray) -> np.ndarray:
    errors = softmax(model.A @ x, axis=1) - np.eye(x.shape[1])[model.target]
    return model.A.T @ errors / len(errors)


def judge_multinomial(model: Model, answer: Answer, dtype: str) -> Verdict:
    x, (weight,) = np.asarray(answer.x), model.weights
    return _verdict(x, _gradient(model, x), weight, weight, dtype)


def solve_multinomial(trial: Trial) -> Result:
    A, labels, (weight,) = trial.problem
    statement = {"fn": jcp.Multinomial(A, labels), "x0": np.zeros((A.shape[1], labels.max() + 1))}
    statement["regularizer"] = jcp.L1(float(weight))
    return ours.minimize(trial, statement, tolerances=TOLERANCES[1:], budget=2)


def scikit_learn(trial: Trial) -> Result:
    """SAGA is its one solver for this loss. With two classes it is logistic, and liblinear wins."""
    from sklearn.linear_model import LogisticRegression

    A, labels, (weight,) = trial.problem
    binary = labels.max() == 1

    def fit(tol: float) -> np.ndarray:
        settings = {"l1_ratio": 1, "fit_intercept": False, "max_iter": 10**5, "random_state": 0}
        method = "liblinear" if binary else "saga"
        model = LogisticRegression(C=1 / weight / labels.size, tol=tol, solver=method, **settings)
        x = model.fit(A, labels).coef_.T
        return np.hstack([-x, x]) / 2 if binary else x

    return _loosest(trial, fit)


def _problems(build: Callable[[Path, str], Model], options: Options) -> list[Case]:
    return [
        Case(name, name, partial(build, options.folder, name), cap=CAP_SECONDS)
        for name in options.few(NAMES)
    ]


MCP = Suite(
    partial(_problems, mcp_path),
    [Solver(OURS, solve_mcp), Solver("skglm", skglm, in_jax=False)],
    judge_mcp,
)
MULTINOMIAL = Suite(
    partial(_problems, multinomial),
    [Solver(OURS, solve_multinomial), Solver("scikit-learn", scikit_learn, in_jax=False)],
    judge_multinomial,
)
