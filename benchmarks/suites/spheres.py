"""Up to 20,000 unit-norm rows on 60,000 ℓ1-penalised variables, solved and differentiated."""

import resource
import sys
from collections.abc import Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import jaxcprox as jcp
from benchmarks import tables
from benchmarks.isolation import in_child
from benchmarks.options import Options
from benchmarks.records import Outcome, Record, Verdict
from benchmarks.solvers import OURS
from benchmarks.suites import Case, Trial
from benchmarks.timing import best_time, compile_jax

SOLVERS = (OURS,)
ROWS = (2000, 5000, 10_000, 20_000)
WEIGHT, ERROR, CAP_SECONDS = 0.3, 1e-6, 600.0


def loss(targets: jax.Array) -> tuple[jax.Array, jcp.Solution]:
    sol = jcp.minimize(
        lambda x, targets: jnp.sum((x - targets) ** 2) / 2,
        jnp.ones_like(targets) / 3**0.5,
        targets,
        regularizer=jcp.L1(WEIGHT),
        equality=lambda x, _: jnp.sum(x**2, axis=1) - 1,
        throw=False,
    )
    return jnp.sum(sol.x**3), sol


def closed_form(targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row is its target, shrunk and then normalised. Also the gradient of `loss`."""
    shrunk = targets - np.clip(targets, -WEIGHT, WEIGHT)
    length = np.linalg.norm(shrunk, axis=1, keepdims=True)
    x = shrunk / length
    return x, (x != 0) * 3 * (x**2 - x * np.sum(x**3, axis=1, keepdims=True)) / length


def measure(rows: int) -> tuple[Outcome, Verdict]:
    # A row with no entry above the weight would have several local minima.
    draws = np.random.default_rng(0).standard_normal((2 * rows, 3))
    targets = draws[np.abs(draws).max(axis=1) > 1.1 * WEIGHT][:rows]
    program, compile_time = compile_jax(jax.grad(loss, has_aux=True), targets)
    (gradient, sol), seconds = best_time(lambda: jax.block_until_ready(program(targets)), 3.0)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    outcome = Outcome(
        status=jcp.Status(int(sol.status)).name,
        claimed=bool(sol.success),
        steps=int(sol.stats.steps),
        solve_time=seconds,
        compile_time=compile_time,
        temp_bytes=program.memory_analysis().temp_size_in_bytes,
        peak_bytes=peak * (1 if sys.platform == "darwin" else 1024),
    )
    errors = [
        float(np.linalg.norm(found - known) / np.linalg.norm(known))
        for found, known in zip((sol.x, gradient), closed_form(targets), strict=True)
    ]
    return outcome, Verdict(
        accepted=max(errors) <= ERROR, point_error=errors[0], gradient_error=errors[1]
    )


def build(rows: int) -> Trial:
    def trial(_: str) -> Iterator[tuple[Outcome, Verdict]]:
        capped = Outcome(status="capped", capped=True), Verdict()
        yield in_child(partial(measure, rows), CAP_SECONDS) or capped

    return trial


def cases(options: Options) -> dict[str, Case]:
    chosen = ROWS[:1] if options.quick else ROWS
    return {f"{rows} rows": Case("spheres", partial(build, rows)) for rows in chosen}


def sections(records: list[Record]) -> dict[str, list[tables.Row]]:
    megabytes = lambda size: f"{(size or 0) / 2**20:.0f}"
    memory = [
        {
            "Case": r.case,
            "Temporary MiB": megabytes(r.outcome.temp_bytes),
            "Peak of the process, MiB": megabytes(r.outcome.peak_bytes),
            "Error in the gradient": f"{r.verdict.gradient_error or np.nan:.0e}",
        }
        for r in records
    ]
    return {"Solve and gradient": tables.per_case(records), "Memory": memory}
