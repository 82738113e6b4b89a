"""A batch of nonlinear MPC problems with their gradient, against a loop over IPOPT without it."""

import time
from dataclasses import replace
from functools import partial
from types import SimpleNamespace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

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
    Verdict,
)
from benchmarks.harness.timing import compile_ahead, timed
from benchmarks.problems.control import runge_kutta
from benchmarks.solvers import ours
from benchmarks.solvers.control_peers import BUDGET_SECONDS, casadi_solver

HORIZON, STEP, FORCE, TRACK = 50, 0.05, 8.0, 1.0
WEIGHTS = np.array([1.0, 0.1, 5.0, 0.1, 0.02])
UPPER = np.repeat([TRACK, np.inf, np.inf, np.inf, FORCE], HORIZON)
ERROR = {"float32": 2e-3, "float64": 1e-5}
"""In x, relative to its largest entry, and in the gradient."""
JAX = SimpleNamespace(sin=jnp.sin, cos=jnp.cos, sum=jnp.sum, cat=jnp.concatenate)


def parts(z: Any, state: Any, weights: Any, xp: Any) -> tuple[Any, Any]:
    """The cost and the dynamics of balancing a pole on a cart, by multiple shooting."""
    *states, force = blocks = [z[i * HORIZON : (i + 1) * HORIZON] for i in range(5)]

    def rates(s: list[Any]) -> list[Any]:
        sin, cos = xp.sin(s[2]), xp.cos(s[2])
        push = (force + 0.2 * sin * (0.5 * s[3] ** 2 - 9.8 * cos)) / (1 + 0.2 * sin**2)
        return [s[1], push, s[3], 2 * (9.8 * sin - push * cos)]

    before = [xp.cat([state[i : i + 1], v[0 : HORIZON - 1]]) for i, v in enumerate(states)]
    gaps = [v - end for v, end in zip(states, runge_kutta(rates, before, STEP), strict=True)]
    return sum(weights[i] * xp.sum(v**2) for i, v in enumerate(blocks)), xp.cat(gaps)


def ipopt_loop(**options: Any) -> Any:
    """A function from the states and the weights to the solutions and their mean steps."""
    import casadi

    xp = SimpleNamespace(sin=casadi.sin, cos=casadi.cos, sum=casadi.sum1, cat=casadi.vcat)
    z, p = casadi.SX.sym("z", UPPER.size), casadi.SX.sym("p", 9)
    cost, dynamics = parts(z, p[:4], p[4:], xp)
    solver = casadi_solver({"x": z, "p": p, "f": cost, "g": dynamics}, **options)

    def solve(states: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, float]:
        found, steps = [], 0
        for state in states:
            found.append(
                solver(x0=0, p=np.append(state, weights), lbx=-UPPER, ubx=UPPER, lbg=0, ubg=0)["x"]
            )
            steps += solver.stats()["iter_count"]
        return np.hstack(found).T, steps / len(states)

    return solve


def loss(x: Any) -> Any:
    return (x[:, : 4 * HORIZON] ** 2).sum()


class Batch(NamedTuple):
    states: np.ndarray
    start: str
    """Unless it is cold, each solve starts from the answer to the problem one time step earlier."""
    earlier: np.ndarray
    x: np.ndarray
    gradient: np.ndarray
    """Of `loss` in the weights, by central differences of IPOPT's answers."""


def build(size: int, start: str) -> Batch:
    solve = ipopt_loop(tol=1e-12, bound_relax_factor=0.0)
    # From farther out, some poles cannot be caught within the track, and must swing through.
    states = earlier = np.random.default_rng(0).uniform(-1, 1, (size, 4)) * [0.5, 0.4, 0.25, 0.4]
    if start != "cold":
        states = solve(earlier, WEIGHTS)[0][:, : 4 * HORIZON : HORIZON]
    ends = lambda move: [loss(solve(states, WEIGHTS + sign * move)[0]) for sign in (-1, 1)]
    gradient = [np.diff(ends(move))[0] / 2 / move.max() for move in np.diag(1e-5 * WEIGHTS)]
    return Batch(states, start, earlier, solve(states, WEIGHTS)[0], np.array(gradient))


def problems(options: Options) -> list[Case]:
    return [
        Case(
            f"{kind} {dtype}",
            kind,
            partial(build, 4 if options.quick else 64, kind),
            dtype,
        )
        for kind in ("cold", "warm", "shifted")
        for dtype in options.dtypes
    ]


def _member(state: jax.Array, earlier: jcp.Solution | None, weights: jax.Array) -> jcp.Solution:
    cost, dynamics = (lambda z, k=k: parts(z, state, weights, JAX)[k] for k in range(2))
    start, bounds = jnp.zeros(UPPER.size), (-UPPER, UPPER)
    return jcp.minimize(
        cost, start, equality=dynamics, bounds=bounds, warm_start=earlier, throw=False
    )


def _shifted(sol: jcp.Solution) -> jcp.Solution:
    """The plan and its multipliers, one time step on. The last step is repeated."""
    later = np.minimum(np.arange(HORIZON) + 1, HORIZON - 1)
    shift = lambda v: v.reshape(-1, HORIZON)[:, later].ravel()
    return replace(sol, x=shift(sol.x), multipliers=jax.tree.map(shift, sol.multipliers))


def solve(trial: Trial) -> Result:
    batch, weights, solve_all = trial.problem, jnp.asarray(WEIGHTS), jax.vmap(_member, (0, 0, None))
    earlier = None
    if batch.start != "cold":
        earlier = jax.jit(solve_all)(jnp.asarray(batch.earlier), None, weights)
    if batch.start == "shifted":
        earlier = jax.vmap(_shifted)(earlier)

    def forward(*args: Any) -> tuple[jax.Array, jcp.Solution]:
        return loss((sol := solve_all(*args)).x), sol

    args = jnp.asarray(batch.states), earlier, weights
    program, compilation = compile_ahead(jax.grad(forward, 2, has_aux=True), *args)
    (gradient, sol), seconds = timed(partial(program, *args), 2 * BUDGET_SECONDS)
    costs = {"solve_time": seconds, "members": len(sol.x), **compilation}
    return Answer(sol.x, gradient), ours.outcome_of(sol.status, sol.stats.steps.sum(), **costs)


def ipopt(trial: Trial, **options: Any) -> Result | None:
    if trial.problem.start != "cold":
        return None
    states, begin = trial.problem.states, time.perf_counter()
    loop = ipopt_loop(**options)
    built = time.perf_counter() - begin
    (x, steps), seconds = timed(partial(loop, states, WEIGHTS), 3 * BUDGET_SECONDS)
    costs = {"solve_time": seconds, "compile_time": built, "members": len(x)}
    return Answer(x), Outcome(status="returned", claimed=True, steps=round(steps * len(x)), **costs)


def judge(batch: Batch, answer: Answer, dtype: str) -> Verdict:
    error = float(np.max(np.abs(answer.x - batch.x).max(1) / np.abs(batch.x).max(1)))
    slope = (
        None
        if answer.derivative is None
        else float(np.abs(answer.derivative / batch.gradient - 1).max())
    )
    return Verdict(
        accepted=max(error, slope or 0) <= ERROR[dtype], point_error=error, gradient_error=slope
    )


PEERS = [
    Solver("IPOPT", ipopt, in_jax=False),
    Solver("IPOPT, adaptive", partial(ipopt, mu_strategy="adaptive"), in_jax=False),
]
MPC = Suite(problems, [Solver(OURS, solve), *PEERS], judge)
