"""The ℓ1 suites' problems in float32, with JAX's default settings, and checked in float64."""

import dataclasses
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np

import jaxcprox as jcp
from benchmarks import kkt
from benchmarks.options import Options
from benchmarks.problems import cca, quadratic, regression, stiefel
from benchmarks.problems.l1_problem import L1Problem
from benchmarks.records import Outcome, Verdict
from benchmarks.solvers import OURS, ours
from benchmarks.suites import Case, Trial

SOLVERS = (OURS,)
GAP, VIOLATION, RESIDUAL = 5e-4, 1e-4, 1e-3
FAMILIES = {
    stiefel.compressed_modes: tuple(stiefel.MODES_ROWS),
    stiefel.sparse_pca: stiefel.PCA_ROWS[:2],
    cca.rank_one_cca: cca.CCA_ROWS,
    quadratic.qcco: quadratic.QCCO_ROWS[:2],
    quadratic.multiview_cca: quadratic.MULTIVIEW_ROWS[:2],
}


def _widened(x: Any) -> Any:
    assert all(leaf.dtype == np.float32 for leaf in jax.tree.leaves(x))
    return jax.tree.map(np.float64, x)


def build(generator: Callable[..., L1Problem], row: tuple[Any, ...]) -> Trial:
    problem = generator(*row)
    x0, args = jax.device_get((problem.x0, problem.args))

    def trial(_: str) -> Iterator[tuple[Outcome, Verdict]]:
        with jax.enable_x64(False):
            x, outcome = ours.for_l1(dataclasses.replace(problem, x0=x0, args=args))(x0)
        found = kkt.checker(problem, GAP)(_widened(x))
        good = found.residual is not None and found.residual <= RESIDUAL
        yield outcome, dataclasses.replace(found, accepted=good and found.violation <= VIOLATION)

    return trial


def build_fit(options: Options, name: str, loss: str) -> Trial:
    problem = regression.from_folder(options.data, name, loss)
    kind = jcp.Logistic if problem.logistic else jcp.LeastSquares
    x0, weight = np.zeros(problem.A.shape[1]), problem.weight

    def trial(_: str) -> Iterator[tuple[Outcome, Verdict]]:
        with jax.enable_x64(False):
            x, outcome = ours.eager(kind(problem.A, problem.y), x0, regularizer=jcp.L1(weight))(x0)
        found = problem.check([weight], [_widened(x)])
        good = found.residual <= 10 * RESIDUAL * weight and abs(found.gap or 0) <= 1e-6
        yield outcome, dataclasses.replace(found, accepted=good, at_optimum=None)

    return trial


def cases(options: Options) -> dict[str, Case]:
    found = {
        f"{generator.__name__}{row}": Case(generator.__name__, partial(build, generator, row))
        for generator, rows in FAMILIES.items()
        for row in rows[: 1 if options.quick else None]
    }
    for name in regression.DATASETS if options.data and not options.quick else ():
        for loss in regression.LOSSES:
            found[f"{name} {loss}"] = Case(loss, partial(build_fit, options, name, loss))
    return found
