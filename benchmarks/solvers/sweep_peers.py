"""Peers for a `Sweep`. Each is timed at the quickest of its settings that the judge accepts."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from importlib.util import find_spec
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse

from benchmarks.harness import Answer, Outcome, Result, Trial
from benchmarks.harness.isolation import in_child
from benchmarks.harness.timing import compile_ahead, timed
from benchmarks.judges.generated import RESIDUAL
from benchmarks.problems.generated import Sweep

_POWER_STEPS, _TRIAL_STEPS = 12, 50

Gradient = Callable[[jax.Array], jax.Array]
Method = Callable[[Gradient, jax.Array, jax.Array, Any, Any, Any], tuple[jax.Array, jax.Array]]
"""From the gradient, x0, the step size, a weight, a tolerance and a limit to x and the steps."""


def _smooth_part(loss: Any, logistic: bool, members: int) -> tuple[Gradient, jax.Array]:
    """The gradient and the step size. A sweep of tall least squares uses the Gram matrix."""
    A, y, (m, n) = loss.A, loss.target, loss.A.shape
    normal = lambda v: A.rmv(A.mv(v)) / m
    slopes = lambda z: -y * jax.nn.sigmoid(-y * z) if logistic else z - y
    gradient = lambda x: A.rmv(slopes(A.mv(x))) / m
    if not logistic and members > 1 and m > n and hasattr(A, "matrix"):
        gram, pull = A.matrix.T @ A.matrix / m, A.rmv(y) / m
        normal, gradient = lambda v: v @ gram, lambda x: x @ gram - pull
    power = lambda _, v: normal(v / jnp.linalg.norm(v))
    largest = jnp.linalg.norm(jax.lax.fori_loop(0, _POWER_STEPS, power, jnp.ones(n, y.dtype)))
    return gradient, (4 if logistic else 1) / (1.05 * largest)


def fista(gradient: Gradient, x0: jax.Array, size: Any, weight: Any, tol: Any, limit: Any) -> Any:
    """Beck and Teboulle's method, with O'Donoghue and Candès's gradient restart."""

    def advance(state: Any) -> Any:
        x, y, t, _, steps = state
        moved = y - size * gradient(y)
        new = moved - jnp.clip(moved, -size * weight, size * weight)
        t = jnp.where(jnp.vdot(y - new, new - x) > 0, 1, t)
        following = (1 + jnp.sqrt(1 + 4 * t**2)) / 2
        error = jnp.abs(new - y).max() / (size * weight)
        return new, new + (t - 1) / following * (new - x), following, error, steps + 1

    running = lambda state: (state[3] > tol) & (state[4] < limit)
    x, *_, steps = jax.lax.while_loop(running, advance, (x0, x0, 1.0, jnp.inf, 0))
    return x, steps


def jaxopt(gradient: Gradient, x0: jax.Array, size: Any, weight: Any, tol: Any, limit: Any) -> Any:
    """Its accelerated method, with a fixed step. Its own test stops where the momentum turns."""
    from jaxopt import ProximalGradient, prox

    value_and_grad, step = lambda x: (0.0, gradient(x)), lambda _: size
    solver = ProximalGradient(value_and_grad, prox.prox_lasso, value_and_grad=True, stepsize=step)

    def advance(carry: Any) -> Any:
        x, state = solver.update(*carry[:2], weight)
        return x, state, jnp.abs(x - carry[1].velocity).max() / (size * weight)

    running = lambda carry: (carry[2] > tol) & (carry[1].iter_num < limit)
    first = advance((x0, solver.init_state(x0, weight)))
    x, state, _ = jax.lax.while_loop(running, advance, first)
    return x, state.iter_num


def _in_64_bit_mode(program: Callable[..., Any], *args: Any) -> Any:
    with jax.enable_x64(True):
        return program(*args)


def _first_order_tries(method: Method, trial: Trial) -> Iterator[Result]:
    problem: Sweep = trial.problem
    loss, weights = problem.loss(), jnp.asarray(problem.weights)

    def sweep(loss: Any, weights: jax.Array, tol: Any, limit: Any) -> Any:
        gradient, size = _smooth_part(loss, problem.logistic, weights.size)
        # In float32, short steps would be lost to the rounding of x. The products stay float32.
        wide = lambda x: gradient(x.astype(weights.dtype)).astype(float)
        x0, size = jnp.zeros(loss.A.shape[1], float), size.astype(float)
        x, steps = jax.vmap(lambda w: method(wide, x0, size, w, tol, limit))(weights.astype(float))
        return x.astype(weights.dtype), steps

    # A matrix product is several times quicker on tensor cores, but may not be accurate enough.
    products = weights.size > 1 and not sparse.issparse(problem.A)
    for precision in ("default", "highest") if products else ("highest",):
        with jax.default_matmul_precision(precision), jax.enable_x64(True):
            program, compilation = compile_ahead(sweep, loss, weights, 0.0, 0)
        run = partial(_in_64_bit_mode, program, loss, weights)
        each = timed(partial(run, 0.0, _TRIAL_STEPS), 0.1)[1] / _TRIAL_STEPS
        limit = int(trial.cap / each)
        for tol in (RESIDUAL, RESIDUAL / 3):
            (x, steps), seconds = timed(partial(run, tol, limit), 0.3)
            costs = {"tolerance": tol, "steps": int(steps.max()), "solve_time": seconds}
            capped = costs["steps"] >= limit
            yield Answer(x), Outcome(status=precision, capped=capped, **costs, **compilation)
            if capped:
                break


def _scikit_learn_tries(trial: Trial) -> Iterator[Result]:
    """Coordinate descent along the path, or liblinear with a thread for each weight."""
    from joblib import Parallel, delayed
    from sklearn.linear_model import LogisticRegression, lasso_path

    A, y, logistic, weights = trial.problem

    def liblinear(weight: float, tol: float) -> np.ndarray:
        settings = {"solver": "liblinear", "l1_ratio": 1, "fit_intercept": False, "tol": tol}
        return LogisticRegression(C=1 / (weight * y.size), **settings).fit(A, y).coef_[0]

    def fit(tol: float) -> tuple[np.ndarray, float]:
        warnings.simplefilter("ignore")
        if logistic:
            fits = (delayed(liblinear)(weight, tol) for weight in weights.tolist())
            return timed(lambda: np.array(Parallel(-1, prefer="threads")(fits)))
        return timed(lambda: lasso_path(A, y, alphas=weights, tol=tol, max_iter=10**5)[1].T)

    for tol in (1e-4, 1e-5, 1e-6, 1e-7):
        found = in_child(partial(fit, tol), trial.cap, at_cap=None, fork=True)
        if found is None:
            yield None, Outcome(status="at the cap", solve_time=trial.cap, tolerance=tol)
            return
        x, seconds = found
        yield Answer(x.astype(trial.dtype)), Outcome(status="", solve_time=seconds, tolerance=tol)


def _first_accepted(tries: Iterator[Result], trial: Trial) -> Result:
    """If the judge accepts none, the time of the last try is a lower bound."""
    for answer, outcome in tries:
        accepted = trial.verdict(answer).accepted
        status = f"{'accurate' if accepted else 'inaccurate'} {outcome.status}".strip()
        found = answer, replace(outcome, status=status, claimed=accepted, capped=not accepted)
        if accepted:
            break
    return found


def by_fista(trial: Trial) -> Result:
    return _first_accepted(_first_order_tries(fista, trial), trial)


def by_jaxopt(trial: Trial) -> Result | None:
    return find_spec("jaxopt") and _first_accepted(_first_order_tries(jaxopt, trial), trial)


def by_scikit_learn(trial: Trial) -> Result | None:
    return find_spec("sklearn") and _first_accepted(_scikit_learn_tries(trial), trial)
