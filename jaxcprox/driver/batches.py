"""The iteration as one call, and the choice of how its batch runs on each platform."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from ..linalg.operator import DenseMatrix, LinearOperator
from ..linalg.stacked import Stacked
from ..linalg.vectors import Count
from ..problem.standard_form import Problem
from ..solvers import Solver
from ..transforms.lowering import Axis, Batch, lowered_call, on_cpu
from . import loop
from .continuation import along_path
from .kkt import Tolerance
from .record import Recording
from .support import select_and_fit

_LOCKSTEP_FEATURES, _LOCKSTEP_WIDTH = 512, 128
"""The most features for `_in_lockstep`, and how many members then stay in a CPU's cache. Both are
empirical choices."""
_CACHED_ENTRIES = 2**23
"""About the largest matrix that a CPU reads from its cache."""


class Job(NamedTuple):
    """One solve, or one path."""

    problem: Problem
    solver: Solver
    start: loop.Start
    """Its `state` is what a warm start remembered, or None."""
    tolerance: Tolerance
    max_steps: Count
    recording: Recording
    progress: Callable[[Count | int, int], loop.Report] | None
    """It takes the place of a solve in its path, and the length of that path."""
    is_path: bool = False
    """Whether the regularizer's `weight` is a vector, with an entry for each solve of a path."""


def iterate(job: Job) -> loop.Outcome:
    return lowered_call(_planned, outline, job)


def _with_weight(job: Job, weight: Any) -> Job:
    return eqx.tree_at(lambda job: job.problem.regularizer.weight, job, weight)


def outline(job: Job) -> loop.Outcome:
    if job.is_path:
        at = lambda weight: outline(_with_weight(job, weight)._replace(is_path=False))
        return jax.vmap(at)(job.problem.regularizer.weight)
    start = job.start._replace(state=job.solver.init(job.problem, job.start.state))
    report = job.progress and job.progress(0, 1)
    return loop.outline(job.problem, job.solver, start, job.recording, report)


def _prepared(job: Job, shared: bool, in_lockstep: bool = False) -> Job:
    problem, model = job.problem, job.problem.model
    if model and in_lockstep:
        problem = dataclasses.replace(problem, model=dataclasses.replace(model, in_lockstep=True))
    problem = job.solver.prepared(problem, shared)
    start = job.start._replace(state=job.solver.init(problem, job.start.state))
    return job._replace(problem=problem, start=start)


def _solved(job: Job, place: Count | int = 0, solves: int = 1) -> loop.Outcome:
    report = job.progress and job.progress(place, solves)
    limits = job.tolerance, job.max_steps, job.recording, report
    run = lambda problem, start: loop.run(problem, job.solver, start, *limits)
    if job.problem.regularizer.counts:
        return select_and_fit(run, job.problem, job.start)
    return run(job.problem, job.start)


def _is_sweep(job: Job, axis: Axis) -> bool:
    """Whether only the regularizer varies, and no start could change a member's answer."""
    (mapped,), count = axis.mapped, lambda tree: sum(jax.tree.leaves(tree))
    return job.problem.convex_model and count(mapped) == count(mapped.problem.regularizer)


def _is_chained(batch: Batch) -> bool:
    """Whether each member of the innermost axis starts from the answer of another.

    A CPU chains paths and sweeps. An accelerator chains only a path that its solver is not made to
    run side by side.
    """
    (job,) = batch.member
    if job.is_path:
        return on_cpu() or not job.solver.suits_batches(job.problem)
    return on_cpu() and not batch.at_once and any(_is_sweep(job, v) for v in batch.axes[-1:])


def _chained(solved: Callable[..., loop.Outcome], axis: Axis, job: Job) -> loop.Outcome:
    """A path keeps the order of its weights, and a sweep goes from the strongest down."""
    members, shared = eqx.partition(job.problem.regularizer, axis.mapped[0].problem.regularizer)
    weights, order = members.weight, jnp.arange(axis.size)
    if not job.is_path:
        weights = jax.vmap(lambda own: eqx.combine(own, shared).strength(job.start.x))(members)
        order = jnp.argsort(-weights)
    assert weights is not None
    member = lambda k: eqx.combine(jax.tree.map(lambda v: v[order[k]], members), shared)
    first = dataclasses.replace(job.problem, regularizer=member(0))
    job = _prepared(job._replace(problem=first), shared=True)

    def run(problem: Problem, start: loop.Start, place: Count) -> loop.Outcome:
        return solved(job._replace(problem=problem, start=start), place, axis.size)

    found = along_path(run, job.problem, job.solver, job.start, weights[order], member)
    return found if job.is_path else jax.tree.map(lambda v: v[jnp.argsort(order)], found)


def _in_lockstep(batch: Batch) -> bool:
    """Whether a CPU runs the innermost axis as an accelerator would.

    It does for a small shared matrix, with which one product is too little work for a call. Tall
    data keep their factorisations, which find more digits than CG if columns are nearly parallel.
    """
    (job,), own = batch.member, batch.axes[-1].mapped[0].problem.model
    model = job.problem.model
    if not (on_cpu() and job.solver.suits_batches(job.problem)) or batch.axes[-1].size == 1:
        return False
    shared = isinstance(model.loss.A, DenseMatrix) and not any(jax.tree.leaves(own.loss.A))
    return shared and model.spread.size <= _LOCKSTEP_FEATURES and not model.tall


def _cpu_width(job: Job, lockstep: Axis | None, axis: Axis) -> int:
    """The fits of a linear model take turns, unless they gain from sharing passes over its data."""
    model, own = job.problem.model, axis.mapped[0].problem.model
    if model is None or not job.solver.suits_batches(job.problem):
        return job.problem.cpu_width(axis.size)
    if lockstep is not None:
        return _LOCKSTEP_WIDTH if axis is lockstep else 1
    A = model.loss.A.A if isinstance(model.loss.A, Stacked) else model.loss.A
    costly = model.tall or (isinstance(A, DenseMatrix) and A.matrix.size > _CACHED_ENTRIES)
    shared = not any(jax.tree.leaves(own.loss.A))
    return axis.size if shared and (costly or isinstance(A, LinearOperator)) else 1


def _planned(batch: Batch, job: Job) -> loop.Outcome:
    """A path or a sweep becomes the innermost axis, since its members have most to share."""
    (member,), last = batch.member, len(batch.axes) - 1
    # The bar of `progress` shows the whole batch.
    batch = batch._replace(at_once=batch.at_once or member.progress is not None)
    if member.is_path:
        mapped = _with_weight(jax.tree.map(lambda _: False, member), True)
        path = Axis(member.problem.regularizer.weight.size, (mapped,))
        return _in_order(batch._replace(axes=(*batch.axes, path)), job)
    sweeps = [k for k, axis in enumerate(batch.axes) if _is_sweep(member, axis)]
    if not sweeps:
        return _in_order(batch, job)
    batch, (job,) = batch.with_innermost(sweeps[-1], (job,))
    return jax.tree.map(lambda v: jnp.moveaxis(v, last, sweeps[-1]), _in_order(batch, job))


def _in_order(batch: Batch, job: Job) -> loop.Outcome:
    (member,), chained = batch.member, _is_chained(batch)
    innermost = batch.axes[-1] if batch.axes else None
    in_lockstep = innermost is not None and not chained and _in_lockstep(batch)
    batch = batch._replace(axes=batch.axes[:-1]) if chained else batch
    widths = batch.widths(
        functools.partial(_cpu_width, member, innermost if in_lockstep else None),
        lambda mapped: member.solver.footprint(member.problem, mapped[0].problem),
    )
    solved = batch.compact(_solved, widths)
    if innermost and chained:
        return batch.mapped(functools.partial(_chained, solved, innermost), widths)(job)
    own = None if innermost is None else innermost.mapped[0].problem.model
    shared = own is not None and not own.has_own_hessian and widths[-1] != 1
    alone = lambda job: solved(_prepared(job, shared, in_lockstep))._replace(carried=None)
    return batch.mapped(alone, widths)(job)
