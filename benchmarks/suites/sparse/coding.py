"""Sparse coding: a `vmap` over 2,000 targets with one small dictionary, in float32."""

import warnings
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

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
from benchmarks.harness.timing import compile_ahead, timed
from benchmarks.judges.regression import SINGLE_RESIDUAL
from benchmarks.solvers import ours

SAMPLES, ATOMS, BUDGET_SECONDS = 64, 128, 2.0


class Coding(NamedTuple):
    """Minimise ½‖dictionary·x − target‖² + weight·‖x‖₁ for each target."""

    dictionary: np.ndarray
    targets: np.ndarray
    weight: float


def build(count: int, weight: float) -> Coding:
    """Each target is a sum of about eight Gaussian atoms of length 1, and noise."""
    rng = np.random.default_rng(0)
    atoms = rng.normal(size=(SAMPLES, ATOMS))
    atoms /= np.linalg.norm(atoms, axis=0)
    codes = rng.normal(size=(count, ATOMS)) * (rng.random((count, ATOMS)) < 1 / 16)
    return Coding(atoms, codes @ atoms.T + rng.normal(size=(count, SAMPLES)) / 20, weight)


def problems(options: Options) -> list[Case]:
    count = 20 if options.quick else 2000
    return [
        Case(f"weight {weight}", "coding", partial(build, count, weight), "float32")
        for weight in options.few((0.3, 0.1, 0.03))
    ]


def _code(dictionary: jax.Array, target: jax.Array, weight: float) -> jcp.Solution:
    loss, penalty = jcp.LeastSquares(dictionary, target), jcp.L1(weight / SAMPLES)
    return jcp.minimize(loss, jnp.zeros(ATOMS), regularizer=penalty, throw=False)


def solve(trial: Trial) -> Result:
    data = ours.on_device(trial.problem)
    program, compilation = compile_ahead(jax.vmap(_code, (None, 0, None)), *data)
    sol, seconds = timed(partial(program, *data), BUDGET_SECONDS)
    steps = sol.stats.steps.max()
    return Answer(sol.x), ours.outcome_of(sol.status, steps, solve_time=seconds, **compilation)


def sparse_encode(algorithm: str, trial: Trial) -> Result:
    """It has no tolerance to set."""
    from sklearn.decomposition import sparse_encode

    dictionary, targets = (v.astype(trial.dtype) for v in trial.problem[:2])
    options = {"algorithm": algorithm, "alpha": trial.problem.weight}
    with warnings.catch_warnings(action="ignore"):
        x, seconds = timed(partial(sparse_encode, targets, dictionary.T, **options), BUDGET_SECONDS)
    return Answer(x), Outcome(status="returned", claimed=True, solve_time=seconds)


def judge(problem: Coding, answer: Answer, dtype: str) -> Verdict:
    dictionary, targets, weight = problem
    pull = (answer.x @ dictionary.T - targets) @ dictionary / weight
    residual = np.where(answer.x == 0, np.abs(pull) - 1, np.abs(pull + np.sign(answer.x))).max()
    return Verdict(accepted=bool(residual <= SINGLE_RESIDUAL), residual=residual)


PEERS = [
    Solver(f"scikit-learn, {name}", partial(sparse_encode, name), peer=True)
    for name in ("lasso_cd", "lasso_lars")
]
CODING = Suite(problems, [Solver(OURS, solve), *PEERS], judge)
