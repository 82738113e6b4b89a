"""SQPPG on Wei and Yang's Tables 5.1 to 5.4, and DecompositionPG on Table 6.3 of its paper."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

import jaxcprox as jcp
from benchmarks.ladder import climb
from benchmarks.options import Options
from benchmarks.problems import cca, quadratic, stiefel
from benchmarks.problems.l1_problem import L1Problem
from benchmarks.records import Outcome, Verdict
from benchmarks.suites import Case, Trial
from jaxcprox.solvers import Solver

SOLVERS = ("published",)
# Each table's rows, the paper's mean steps for them, and its limit on ‖V‖².
SQP_TABLES = {
    stiefel.compressed_modes: (
        stiefel.MODES_ROWS,
        (452, 1440, 3432, 9845, 1066, 2288, 3301, 3122, 2088, 1341, 1093),
        1e-5,
    ),
    stiefel.sparse_pca: (
        stiefel.PCA_ROWS,
        (1986, 3560, 4032, 5087, 2095, 7658, 8104, 5172, 4573, 3919),
        1e-5,
    ),
    quadratic.qcco: (
        quadratic.QCCO_ROWS,
        (78, 109, 178, 227, 282, 111, 160, 221, 202, 190, 207, 162),
        1e-5,
    ),
    quadratic.multiview_cca: (
        quadratic.MULTIVIEW_ROWS,
        (1364, 1425, 1384, 1810, 2000, 1607, 1471, 1638, 1680, 1632, 1643),
        1e-10,
    ),
}
FIRST_DIGITS = {1e-5: 3, 1e-10: 6}
CCA_PERCENT_ZEROS = (99.5, 99.5, 89.75, 99.75, 99.25, 83.13, 99.88, 99.75, 96.13)
GAP_TOLERANCE = 5e-4
# A looser subproblem saves time here. On sparse PCA it makes the line search fail.
METHODS = {quadratic.multiview_cca: jcp.SQPPG(newton=jcp.AdaptiveNewton(tolerance=1e-3))}


class _Count(NamedTuple):
    method: Any
    steps: jax.Array
    stopped: jax.Array


class CountedSQPPG(Solver):
    """SQPPG, counting its steps until the paper's test, ‖V‖² ≤ `limit`, holds at a point that
    has ‖c‖² ≤ `limit` and the optimal objective, if that is known."""

    limit: float
    optimum: float | None
    method: jcp.SQPPG
    default_max_steps = jcp.SQPPG.default_max_steps

    def init(self, problem: Any, previous: Any = None) -> _Count:
        return _Count(self.method.init(problem), jnp.zeros((), int), jnp.array(False))

    def step(self, problem: Any, iterate: Any, state: _Count) -> Any:
        step = self.method.step(problem, iterate, state.method)
        point, known = iterate.point, self.optimum
        done = jnp.maximum(step.state.stationarity, jnp.sum(point.constraints**2)) <= self.limit
        done &= known is None or abs(point.objective / known - 1) <= GAP_TOLERANCE
        stopped = state.stopped | done
        return step._replace(state=_Count(step.state, state.steps + ~stopped, stopped))


def _measures(problem: L1Problem, sol: jcp.Solution) -> tuple[np.ndarray, ...]:
    """x, f, the Lagrangian's gradient with the solver's multipliers, and the rows' residuals."""
    equality = problem.equality is not None
    rows = problem.equality if equality else problem.inequality
    y = sol.multipliers.equality if equality else sol.multipliers.inequality
    lagrangian = lambda x: problem.fn(x, *problem.args) + y @ rows(x, *problem.args)
    c = rows(sol.x, *problem.args)
    parts = sol.x, problem.fn(sol.x, *problem.args), jax.grad(lagrangian)(sol.x)
    flat = [np.asarray(ravel_pytree(part)[0]) for part in parts]
    return *flat, np.asarray(c if equality else jnp.maximum(c, -y))


def build(
    generator: Callable[..., L1Problem],
    row: tuple[Any, ...],
    solver: Any,
    limits: tuple[float, float],
    first_digit: int,
) -> Trial:
    """`limits` are on the 2-norms of the prox residual and of the rows' residuals."""
    problem, counted = generator(*row), []

    def check(sol: jcp.Solution) -> Verdict:
        x, value, pull, rows = _measures(problem, sol)
        weight, known = problem.weight, problem.optimum
        residual = np.linalg.norm(np.clip(x, pull - weight, pull + weight))
        objective = float(value[0] + weight * np.abs(x).sum())
        gap = known and (objective - known) / abs(known)
        accepted = residual <= limits[0] and np.linalg.norm(rows) <= limits[1]
        if isinstance(solver, CountedSQPPG):
            counted.append(int(sol.memory.state.steps))
            accepted &= sol.memory.state.stopped
        return Verdict(
            accepted=bool(accepted),
            objective=objective,
            violation=np.linalg.norm(rows),
            residual=residual,
            gap=gap,
            at_optimum=known and abs(gap) <= GAP_TOLERANCE,
            zeros=float(np.mean(x == 0)),
        )

    def trial(_: str) -> Iterator[tuple[Outcome, Verdict]]:
        outcome, verdict = climb(
            10.0 ** -np.arange(first_digit, 11),
            check,
            problem.fn,
            problem.x0,
            problem.args,
            regularizer=jcp.L1(problem.weight),
            equality=problem.equality,
            inequality=problem.inequality,
            solver=solver,
        )
        yield (replace(outcome, steps=counted[-1]) if counted else outcome), verdict

    return trial


def cases(options: Options) -> dict[str, Case]:
    found, chosen = {}, slice(1 if options.quick else None)
    for generator, (rows, counts, limit) in SQP_TABLES.items():
        for row, count in list(zip(rows, counts, strict=True))[chosen]:
            optimum = rows[row] if isinstance(rows, dict) else None
            settings = (
                CountedSQPPG(limit, optimum, METHODS.get(generator, jcp.SQPPG())),
                (limit**0.5, limit**0.5),
                FIRST_DIGITS[limit],
            )
            trial = partial(build, generator, row, *settings)
            found[f"{generator.__name__}{row}; paper: {count} steps"] = Case(
                generator.__name__, trial
            )
    decomposition = jcp.DecompositionPG(initial_step=1e-3, max_step=1e8)
    for row, zeros in list(zip(cca.CCA_ROWS, CCA_PERCENT_ZEROS, strict=True))[chosen]:
        trial = partial(build, cca.rank_one_cca, row, decomposition, (1e-4, 1e-6), 8)
        found[f"rank_one_cca{row}; paper: {zeros}% zeros"] = Case("rank_one_cca", trial)
    return found
