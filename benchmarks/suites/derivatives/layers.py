"""Forward and backward passes through batches of solves.

`layers` has 128 QPs against qpax and cvxpylayers, and a nonconvex layer that neither can state.
`batches` has the time for each member as a batch grows, and the memory of a large lasso sweep.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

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
)
from benchmarks.harness.records import COMPILED_ONLY
from benchmarks.harness.timing import compile_ahead, timed
from benchmarks.judges.layers import judge
from benchmarks.problems import layers
from benchmarks.problems.layers import Batch, Pass
from benchmarks.solvers import layer_peers, ours
from benchmarks.solvers.layer_peers import Layer

SIZES = (1, 32, 1024)
BUDGET_SECONDS = 2.0


def build(generator: Callable[[int], Batch], size: int, backward: bool) -> Pass:
    return Pass(generator(size), backward)


def passes(generators: Iterable[Callable[[int], Batch]], sizes: tuple[int, ...]) -> list[Case]:
    return [
        Case(
            f"{generator.__name__}({size}) {kind}", kind, partial(build, generator, size, backward)
        )
        for generator in generators
        for kind, backward in (("forward", False), ("forward+backward", True))
        for size in sizes
    ]


def layer_problems(options: Options) -> list[Case]:
    return passes((layers.qp_layer, layers.sphere_layer), (8 if options.quick else 128,))


def batch_problems(options: Options) -> list[Case]:
    generators = layers.qp_layer, layers.sphere_layer, layers.lasso_sweep
    return passes(generators, (32,) if options.quick else SIZES)


def _member(value: jax.Array, shared: Any, x0: jax.Array) -> tuple[jax.Array, Any]:
    """Solve for one member of a batch, whose input is `value`."""
    minimize = partial(jcp.minimize, x0=x0, args=(value, shared), throw=False)
    if isinstance(shared, layers.QP):
        sol = minimize(
            layers.qp_objective, linear=jcp.Linear(shared.rows, shared.lower, shared.upper)
        )
    elif isinstance(shared, layers.Sphere):
        penalty = jcp.L1(shared.weight)
        sol = minimize(layers.sphere_objective, regularizer=penalty, equality=layers.unit_length)
    else:
        sol = minimize(layers.squared_error, args=(shared,), regularizer=jcp.L1(value))
    return sol.x, (sol.status, sol.stats.steps)


BATCHED = jax.vmap(_member, (0, None, None))


def forward_and_back(layer: Layer, backward: bool, batch: Batch) -> tuple[jax.Array | None, Any]:
    """The gradient of the loss, or None in a forward pass, and the layer's result."""

    def loss(inputs: jax.Array) -> tuple[jax.Array, Any]:
        x, said = layer(inputs, batch.shared, batch.x0)
        return jnp.vdot(batch.cotangents, x), (x, said)

    if backward:
        return jax.grad(loss, has_aux=True)(batch.inputs)
    return None, layer(batch.inputs, batch.shared, batch.x0)


def run_pass(layer: Layer, trial: Trial) -> Result:
    """A batch's steps are those of its slowest member."""
    batch = ours.on_device(trial.problem.batch)
    program, compilation = compile_ahead(
        partial(forward_and_back, layer, trial.problem.backward), batch
    )
    shared_bytes = sum(leaf.nbytes for leaf in jax.tree.leaves(batch.shared))
    costs = {"members": len(batch.cotangents), "shared_bytes": shared_bytes, **compilation}
    if isinstance(batch.shared, layers.Regression):  # The sweep is here only for its memory.
        return None, Outcome(status=COMPILED_ONLY, **costs)
    (gradient, (x, said)), costs["solve_time"] = timed(partial(program, batch), BUDGET_SECONDS)
    if said is None:
        return Answer(x, gradient), Outcome(status="returned", claimed=True, **costs)
    statuses, steps = said
    return Answer(x, gradient), ours.outcome_of(statuses, steps.max(), **costs)


def solve(trial: Trial) -> Result:
    return run_pass(BATCHED, trial)


def solve_qp(peer: Callable[[Batch], Layer], trial: Trial) -> Result | None:
    batch = trial.problem.batch
    return run_pass(peer(batch), trial) if isinstance(batch.shared, layers.QP) else None


PEERS = [
    Solver("qpax", partial(solve_qp, layer_peers.qpax), peer=True),
    Solver("cvxpylayers", partial(solve_qp, layer_peers.cvxpylayers), in_jax=False),
]
LAYERS = Suite(layer_problems, [Solver(OURS, solve), *PEERS], judge)
BATCHES = Suite(batch_problems, [Solver(OURS, solve)], judge)
