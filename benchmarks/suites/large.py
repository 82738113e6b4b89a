"""Every LUKVLE, DTOC and ORTHR problem that sif2jax 0.0.8 lists with at least 4,000 variables."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import jax
import numpy as np

import jaxcprox as jcp
from benchmarks.isolation import in_child
from benchmarks.ladder import climb
from benchmarks.options import Options
from benchmarks.problems import cutest
from benchmarks.records import Outcome, Verdict
from benchmarks.solvers import OURS
from benchmarks.suites import Case, Trial

SOLVERS = (OURS,)
NAMES = (
    *(f"LUKVLE{k}" for k in (1, 3, 5, 6, 7, 8, 10, 11, 13, 15, 16, 17, 18)),
    *(f"DTOC{k}" for k in ("1L", "1NA", "1NB", "1NC", "1ND", 2, 4, 5, 6)),
    *(f"ORTHR{k}" for k in ("DS2C", "EGC", "EGD", "EGE", "GDM", "GDS")),
)
MAX_STEPS, CAP_SECONDS = 200, 90.0


def solve(data: Path, name: str) -> tuple[Outcome, Verdict]:
    judge = cutest.judge(data)
    problem = judge.load(name, f"_constrained_minimisation.{name.lower()}")
    lower, upper = problem.lower, problem.upper

    @jax.jit
    def derivatives(x: jax.Array, y: jax.Array) -> tuple[jax.Array, ...]:
        c, pull = jax.vjp(problem.eq, x)
        return *jax.value_and_grad(problem.f)(x), c, pull(y)[0]

    @jax.jit
    def row_sizes(x: jax.Array) -> jax.Array:
        pull = jax.vjp(problem.eq, x)[1]
        m = jax.eval_shape(problem.eq, x).size
        size = lambda row: abs(pull(jax.nn.one_hot(row, m))[0]).max()
        return jax.lax.map(size, np.arange(m), batch_size=32)

    def check(sol: jcp.Solution) -> Verdict:
        """The judge's scales and limits, with the solver's multipliers."""
        x = np.asarray(sol.x)
        value, gradient, c, pull = map(np.asarray, derivatives(x, sol.multipliers.equality))
        violation = np.max(np.abs(c) / np.maximum(1, row_sizes(x)))
        slope = (gradient + pull) / max(1, np.abs(gradient).max())
        residual = np.abs(np.clip(slope, x - upper, x - lower)).max()
        accepted = bool(violation <= judge.FEASIBILITY and residual <= judge.STATIONARITY)
        return Verdict(
            accepted=accepted, objective=float(value), violation=violation, residual=residual
        )

    bounded = np.isfinite(lower).any() or np.isfinite(upper).any()
    statement = {"equality": problem.eq, "bounds": (lower, upper) if bounded else None}
    return climb([None], check, problem.f, problem.x0, **statement, max_steps=MAX_STEPS)


def build(data: Path, name: str, cap: float) -> Trial:
    def trial(_: str) -> Iterator[tuple[Outcome, Verdict]]:
        capped = Outcome(status="capped", capped=True), Verdict()
        yield in_child(partial(solve, data, name), cap) or capped

    return trial


def cases(options: Options) -> dict[str, Case]:
    if options.data is None:
        raise SystemExit("The large suite needs --data, for the loader in cutest/judge.py.")
    names = NAMES[: 1 if options.quick else None]
    return {
        name: Case("large", partial(build, options.data, name, options.cap or CAP_SECONDS))
        for name in names
    }
