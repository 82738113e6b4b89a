"""32 weights under `jax.vmap`, against 32 separate solves from zero."""

from functools import partial
from typing import Any

import jax

import jaxcprox as jcp
from benchmarks import tables
from benchmarks.options import Options
from benchmarks.records import Record
from benchmarks.regression_trial import regression_cases, separately
from benchmarks.solvers import OURS
from benchmarks.suites import Case


@partial(jax.jit, static_argnames="throw")
def swept(loss: Any, x0: jax.Array, weights: jax.Array, **options: Any) -> jcp.Solution:
    return jax.vmap(lambda w: jcp.minimize(loss, x0, regularizer=jcp.L1(w), **options))(weights)


def by_vmap(loss: Any, x0: jax.Array, weights: Any, max_steps: int | None, **options: Any) -> Any:
    """Always with a traced limit, so that the call that compiles runs the same program."""
    limit = jcp.TMAP.default_max_steps if max_steps is None else max_steps
    return swept(loss, x0, weights, max_steps=limit, **options)


DRIVERS = {OURS: by_vmap, "separate": separately}
SOLVERS = tuple(DRIVERS)


def cases(options: Options) -> dict[str, Case]:
    return regression_cases(options, 32, DRIVERS, cap=0.0)


def sections(records: list[Record]) -> dict[str, list[tables.Row]]:
    return {"32 weights, from λmax to λmax/100": tables.fits(records)}
