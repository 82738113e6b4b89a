"""Sweeps, one large fit, layers and controllers, at sizes that suit a GPU, in float32.

The peers are those that are installed. Some run on the card, and some on its host's cores.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from importlib.util import find_spec

import jax
import jax.numpy as jnp
import numpy as np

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
    Verdict,
    environment,
)
from benchmarks.harness.timing import compile_ahead, timed
from benchmarks.judges import layers as layer_judge
from benchmarks.judges.generated import judge_pendulums, judge_sweep
from benchmarks.problems import generated
from benchmarks.problems.generated import Sweep
from benchmarks.problems.layers import OwnQP, Pass, own_qps, sphere_layer
from benchmarks.solvers import layer_peers, ours, sweep_peers
from benchmarks.suites.derivatives import dense, layers

SWEEPS = {
    "wide lasso": (10_000, 20_000, 256, False, "factor"),
    "wide logistic": (10_000, 20_000, 256, True, "factor"),
    "one fit": (100_000, 10_000, 1, False, "factor"),
    "tall lasso": (100_000, 1000, 256, False, "chain"),
    "sparse logistic": (20_000, 50_000, 256, True, "sparse"),
}
"""The samples, the features, the weights, whether it is logistic, and the design."""
MEMBERS, JUDGED = 4096, 128
"""The size of a layer's batch, and how many evenly spaced members get an exact reference."""
CAP_SECONDS, BUDGET_SECONDS = 2.5, 0.5
QUICK_RATIO = 50
"""A quick run divides each size by this."""


def problems(options: Options) -> list[Case]:
    if not options.quick and jax.devices()[0].platform == "cpu":
        raise SystemExit("JAX finds no GPU. Install `jax[cuda13]`, or pass --quick to use the CPU.")
    cut = lambda size: -(-size // QUICK_RATIO) if options.quick else size
    members, cases = cut(MEMBERS), []
    for name, (*sizes, logistic, design) in SWEEPS.items():
        m, n, count = map(cut, sizes)
        build = partial(generated.sweep, m, n, count, logistic, design)
        cases.append(Case(f"{name}, {count} × {m} × {n}", name, build, "float32", CAP_SECONDS))
    batches = {
        "QP layer": partial(layers.build, own_qps, members, True),
        "nonconvex layer": partial(layers.build, sphere_layer, members, True),
        "controllers": partial(generated.pendulum_starts, members),
    }
    return cases + [Case(f"{k}, {members}", k, build, "float32") for k, build in batches.items()]


def solve(trial: Trial) -> Result:
    problem = trial.problem
    if isinstance(problem, Pass):
        is_qp = isinstance(problem.batch.inputs, OwnQP)
        return (
            dense.solve(partial(dense.ours, False), OwnQP, trial) if is_qp else layers.solve(trial)
        )
    if isinstance(problem, Sweep):
        fn, data = ours.fits, (problem.loss(), jnp.asarray(problem.weights))
    else:
        fn, data = jax.vmap(generated.pendulum_plan), (jnp.asarray(problem),)
    program, compilation = compile_ahead(fn, *data)
    sol, seconds = timed(partial(program, *data), BUDGET_SECONDS)
    costs = {"solve_time": seconds, "members": sol.status.size, **compilation}
    return Answer(sol.x, solution=sol), ours.outcome_of(sol.status, sol.stats.steps.max(), **costs)


def one_product(trial: Trial) -> Result | None:
    """The time of A x, as a yardstick for a single fit."""
    if trial.problem.weights.size > 1:
        return None
    data = jnp.asarray(trial.problem.A), jnp.ones(trial.problem.A.shape[1])
    program = compile_ahead(partial(jnp.dot, precision="highest"), *data)[0]
    return None, Outcome(status="one product", solve_time=timed(partial(program, *data), 1.0)[1])


def _on_qps(name: str, trial: Trial) -> Result | None:
    """moreau works in float64 alone."""
    if not find_spec(name):
        return None
    with jax.enable_x64(name == "moreau"):
        found = dense.solve(getattr(layer_peers, name), OwnQP, trial)
    return found and (jax.tree.map(lambda v: np.asarray(v, trial.dtype), found[0]), found[1])


def _placed(
    solve: Callable[[Trial], Result | None], takes: type, on_host: bool, trial: Trial
) -> Result | None:
    """`solve` on the card or on its host, with the name of that hardware in its outcome."""
    device = jax.devices("cpu" if on_host else None)[0]
    if not isinstance(trial.problem, takes):
        return None
    with jax.default_device(device):
        found = solve(trial)
    return found and (found[0], replace(found[1], device=environment.name_of(device)))


def judge(problem: Sweep | Pass | np.ndarray, answer: Answer, dtype: str) -> Verdict:
    with jax.default_device(jax.devices("cpu")[0]):
        if isinstance(problem, Sweep):
            return judge_sweep(problem, answer)
        if not isinstance(problem, Pass):
            return judge_pendulums(problem, answer)
    batch, stride = problem.batch, max(len(answer.x) // JUDGED, 1)
    some = partial(jax.tree.map, lambda v: v[::stride])
    batch = batch._replace(inputs=some(batch.inputs), cotangents=some(batch.cotangents))
    return layer_judge.judge(problem._replace(batch=batch), some(answer), dtype)


GPU = Suite(
    problems,
    [
        Solver(name, partial(_placed, run, takes, on_host), peer=run is not solve)
        for name, run, takes, on_host in (
            (OURS, solve, object, False),
            ("one product", one_product, Sweep, False),
            ("FISTA", sweep_peers.by_fista, Sweep, False),
            ("JAXopt", sweep_peers.by_jaxopt, Sweep, False),
            ("qpax", partial(_on_qps, "qpax"), Pass, False),
            ("scikit-learn", sweep_peers.by_scikit_learn, Sweep, True),
            ("moreau", partial(_on_qps, "moreau"), Pass, True),
            ("jaxcprox on the host", solve, object, True),
        )
    ],
    judge,
)
