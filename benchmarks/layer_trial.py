"""A trial of one pass through a batched layer."""

import dataclasses
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.layer_references import Reference, qp_reference, sphere_reference
from benchmarks.problems.layers import QP, Batch, Sphere
from benchmarks.records import COMPILED_ONLY, Outcome, Verdict
from benchmarks.solvers import OURS, Layer, layer_peers, ours
from benchmarks.suites import Case, Trial
from benchmarks.timing import best_time, compile_jax, timed
from jaxcprox import Status

FORWARD, BOTH = "forward", "forward+backward"
QP_PEERS = {"qpax": layer_peers.qpax, "cvxpylayers": layer_peers.cvxpylayers}
REFERENCES = {QP: qp_reference, Sphere: sphere_reference}
TOLERANCE = 1e-6
BUDGET_SECONDS = 2.0


def _pass(layer: Layer, kind: str) -> Callable[[Batch], Any]:
    """batch -> (gradient or None, (x, the solver's statuses and steps))."""

    def loss(inputs: jax.Array, batch: Batch) -> tuple[jax.Array, Any]:
        x, said = layer.solve(inputs, batch.shared, batch.x0)
        return jnp.vdot(batch.cotangents, x), (x, said)

    if kind == FORWARD:
        return lambda batch: (None, layer.solve(batch.inputs, batch.shared, batch.x0))
    return lambda batch: jax.grad(loss, has_aux=True)(batch.inputs, batch)


def _worst_error(found: Any, exact: np.ndarray) -> float:
    errors = np.linalg.norm(np.asarray(found) - exact, axis=1) / np.linalg.norm(exact, axis=1)
    return float(errors.max())


def _judge(x: jax.Array, gradient: jax.Array | None, reference: Reference) -> Verdict:
    point_error = _worst_error(x, reference.x)
    gradient_error = None if gradient is None else _worst_error(gradient, reference.gradient)
    return Verdict(
        accepted=point_error <= TOLERANCE and (gradient_error or 0) <= TOLERANCE,
        point_error=point_error,
        gradient_error=gradient_error,
    )


def _claims(said: Any) -> dict[str, Any]:
    """A batch's status is that of its first failure, and its steps are its slowest member's."""
    if said is None:
        return {"status": "returned", "claimed": True}
    codes, steps = jax.device_get(said)
    failures = [status for status in map(Status, codes.tolist()) if status != Status.CONVERGED]
    status = f"{failures[0].name} ({len(failures)} failed)" if failures else Status.CONVERGED.name
    return {"status": status, "claimed": not failures, "steps": int(steps.max())}


def _measure(
    layer: Layer, kind: str, batch: Batch, reference: Reference | None
) -> tuple[Outcome, Verdict]:
    batch, program, temp_bytes = jax.device_put(batch), _pass(layer, kind), None

    def call() -> Any:
        return jax.block_until_ready(program(batch))

    if layer.traceable:
        program, first = compile_jax(program, batch)
        temp_bytes = program.memory_analysis().temp_size_in_bytes
    else:
        _, first = timed(call)
    outcome = Outcome(
        status=COMPILED_ONLY,
        compile_time=first,
        members=len(batch.inputs),
        temp_bytes=temp_bytes,
        shared_bytes=sum(leaf.nbytes for leaf in jax.tree.leaves(batch.shared)),
    )
    if reference is None:
        return outcome, Verdict()
    (gradient, (x, said)), seconds = best_time(call, BUDGET_SECONDS)
    compile_time = first if layer.traceable else max(0.0, first - seconds)
    outcome = dataclasses.replace(
        outcome, **_claims(said), solve_time=seconds, compile_time=compile_time
    )
    return outcome, _judge(x, gradient, reference)


def _build(generator: Callable[[int], Batch], size: int, kind: str) -> Trial:
    batch = generator(size)
    family = type(batch.shared)
    reference = REFERENCES[family](batch) if family in REFERENCES else None
    adapters = {OURS: ours.for_batch} | (QP_PEERS if family is QP else {})

    def trial(solver: str) -> Iterator[tuple[Outcome, Verdict]]:
        if solver in adapters:
            yield _measure(adapters[solver](batch), kind, batch, reference)

    return trial


def layer_cases(
    generators: tuple[Callable[[int], Batch], ...], sizes: tuple[int, ...]
) -> dict[str, Case]:
    """Both passes at each size. A problem with no reference is compiled for its memory only."""
    return {
        f"{generator.__name__}({size}) {kind}": Case(kind, partial(_build, generator, size, kind))
        for generator in generators
        for kind in (FORWARD, BOTH)
        for size in sizes
    }
