"""IPOPT and alpaqa on compressed modes, from one CasADi model. CasADi flattens by columns."""

import datetime
import os
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.problems.l1_problem import L1Problem
from benchmarks.records import Outcome
from benchmarks.solvers import Solve
from benchmarks.solvers.cutest_peers import IPOPT_CAPPED, IPOPT_SUCCESSES
from benchmarks.timing import best_time, timed

# At the default tolerance the barrier can leave a residual above the KKT check's; this one costs
# about a step. The adaptive barrier rule, L-BFGS and other pivot orders were no faster.
IPOPT_OPTIONS = {"print_level": 0, "sb": "yes", "tol": 1e-9}

# With alpaqa's default penalty of 1, some starts stall at an infeasible point. PANOC was faster
# than ZeroFPR, and PANTR often diverged. The tolerances are a tenth of the KKT check's.
ALM_OPTIONS = {"tolerance": 1e-6, "dual_tolerance": 1e-7, "initial_penalty": 10.0}
PANOC_OPTIONS = {"max_iter": 100_000}
LBFGS_OPTIONS = {"memory": 10}


def model(problem: L1Problem, flat: Any) -> tuple[Any, Any]:
    """The smooth objective and the upper triangle of XᵀX − I, as CasADi expressions."""
    import casadi

    (n, r), (spacing,) = problem.x0.shape, problem.args
    x = casadi.reshape(flat, n, r)
    # Summation by parts turns the periodic second difference into this cheaper form.
    energy = 0.5 * casadi.sumsqr(casadi.vertcat(x[1:, :], x[0, :]) - x) / float(spacing) ** 2
    rows, columns = np.triu_indices(r)
    return energy, (x.T @ x - casadi.DM.eye(r))[(rows + r * columns).tolist()]


def ipopt(problem: L1Problem, cap: float) -> Solve:
    """X = P − Q with P, Q ≥ 0, and exact sparse Hessians."""
    import casadi

    size = problem.x0.size
    split = casadi.MX.sym("split", 2 * size)
    energy, constraints = model(problem, split[:size] - split[size:])
    nlp = {"x": split, "f": energy + problem.weight * casadi.sum1(split), "g": constraints}
    options = {"expand": True, "print_time": False, "ipopt": IPOPT_OPTIONS | {"max_wall_time": cap}}
    casadi.has_nlpsol("ipopt")  # Loads the plugin, which is no part of compiling this problem.
    solver, compile_time = timed(lambda: casadi.nlpsol("modes", "ipopt", nlp, options))

    def solve(start: Any) -> tuple[np.ndarray, Outcome]:
        flat = np.asarray(start).ravel("F")
        split0 = np.maximum(np.concatenate([flat, -flat]), 0)
        (result, stats), seconds = best_time(
            lambda: (solver(x0=split0, lbx=0, lbg=0, ubg=0), solver.stats())
        )
        positive, negative = np.array(result["x"]).reshape(2, size)
        status = stats["return_status"]
        return (positive - negative).reshape(start.shape, order="F"), Outcome(
            status=status,
            claimed=status in IPOPT_SUCCESSES,
            capped=status in IPOPT_CAPPED,
            steps=stats["iter_count"],
            solve_time=seconds,
            compile_time=compile_time,
        )

    return solve


def _compile_for_alpaqa(problem: L1Problem) -> Any:
    """Generate C and build it here: alpaqa's own build needs CMake, and caches its result."""
    import alpaqa
    import casadi
    from alpaqa.casadi_generator import generate_casadi_problem

    x = casadi.MX.sym("x", problem.x0.size)
    energy, constraints = model(problem, x)
    functions = casadi.Function("f", [x], [energy]), casadi.Function("g", [x], [constraints])
    generator = generate_casadi_problem(*functions, sym=casadi.MX.sym)
    with tempfile.TemporaryDirectory() as folder:
        source, library = generator.generate(folder + os.sep), str(Path(folder) / "modes.so")
        flags = ["-O3", "-march=native", "-shared", "-fPIC"]
        subprocess.run([os.getenv("CC", "cc"), *flags, source, "-o", library, "-lm"], check=True)
        native = alpaqa.load_casadi_problem(library)
    native.l1_reg = [problem.weight]
    native.general_bounds.lower = native.general_bounds.upper = np.zeros(constraints.numel())
    return native


def alpaqa_panoc(problem: L1Problem, cap: float) -> Solve:
    """An augmented Lagrangian around PANOC, with alpaqa's own ℓ1 prox. Steps are PANOC's."""
    import alpaqa

    native, compile_time = timed(lambda: _compile_for_alpaqa(problem))
    solver = alpaqa.ALMSolver(
        ALM_OPTIONS | {"max_time": datetime.timedelta(seconds=cap)},
        alpaqa.PANOCSolver(PANOC_OPTIONS, LBFGS_OPTIONS),
    )

    def solve(start: Any) -> tuple[np.ndarray, Outcome]:
        flat, multipliers = np.asarray(start).ravel("F"), np.zeros(native.num_constraints)
        (x, _, stats), seconds = best_time(
            lambda: solver(native, flat, multipliers, asynchronous=False)
        )
        return x.reshape(start.shape, order="F"), Outcome(
            status=stats["status"].name,
            claimed=stats["status"] == alpaqa.SolverStatus.Converged,
            capped=stats["status"] == alpaqa.SolverStatus.MaxTime,
            steps=stats["inner"]["iterations"],
            solve_time=seconds,
            compile_time=compile_time,
        )

    return solve
