"""The TORSION and OBSTCL families of sif2jax, against SciPy's L-BFGS-B."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import jax
import numpy as np
import scipy.optimize

import jaxcprox as jcp
from benchmarks.options import Options
from benchmarks.problems import cutest
from benchmarks.records import Outcome, Verdict
from benchmarks.solvers import OURS, ours
from benchmarks.suites import Case, Trial
from benchmarks.timing import best_time, compile_jax

METHODS = {OURS: None, "PASA": jcp.PASA(), "TMAP": jcp.TMAP(), "ProxNewton": jcp.ProxNewton()}
SOLVERS = (*METHODS, "L-BFGS-B")
RESIDUAL = 1e-7
MODULES = {f"TORSION{k}": f"_quadratic_problems.torsion{k.lower()}" for k in "123456ABCDEF"}
MODULES |= {f"OBSTCL{k}": "_bounded_minimisation.obstcl" for k in ("AE", "AL", "BL", "BM", "BU")}


def build(data: Path, name: str) -> Trial:
    problem = cutest.judge(data).load(name, MODULES[name])
    lower, upper = problem.lower, problem.upper
    program, compile_time = compile_jax(jax.value_and_grad(problem.f), problem.x0)
    evaluate = lambda x: tuple(map(np.asarray, program(x)))

    def check(x: np.ndarray) -> Verdict:
        value, gradient = evaluate(x)
        residual = float(np.abs(x - np.clip(x - gradient, lower, upper)).max())
        return Verdict(accepted=residual <= RESIDUAL, objective=float(value), residual=residual)

    def quasi_newton() -> tuple[np.ndarray, Outcome]:
        settings = {
            "jac": True,
            "method": "L-BFGS-B",
            "bounds": scipy.optimize.Bounds(lower, upper),
        }
        options = {"gtol": RESIDUAL, "ftol": 0, "maxcor": 5}
        call = partial(scipy.optimize.minimize, evaluate, problem.x0, **settings, options=options)
        result, seconds = best_time(call)
        return result.x, Outcome(
            status=result.message,
            claimed=bool(result.success),
            steps=result.nit,
            solve_time=seconds,
            compile_time=compile_time,
        )

    def trial(solver: str) -> Iterator[tuple[Outcome, Verdict]]:
        if solver in METHODS:
            statement = {"bounds": jax.device_put((lower, upper)), "solver": METHODS[solver]}
            x, outcome = ours.eager(problem.f, problem.x0, **statement)(problem.x0)
        else:
            x, outcome = quasi_newton()
        yield outcome, check(x)

    return trial


def cases(options: Options) -> dict[str, Case]:
    if options.data is None:
        raise SystemExit("The obstacles suite needs --data, for the loader in cutest/judge.py.")
    names = list(MODULES)[: 1 if options.quick else None]
    return {name: Case("bounds", partial(build, options.data, name)) for name in names}
