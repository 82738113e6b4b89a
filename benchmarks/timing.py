"""The one timing rule, for every solver."""

import time
from collections.abc import Callable
from typing import Any, TypeVar

import jax

T = TypeVar("T")

MAX_CALLS = 7
BUDGET_SECONDS = 0.1


def timed(call: Callable[[], T]) -> tuple[T, float]:
    begin = time.perf_counter()
    result = call()
    return result, time.perf_counter() - begin


def best_time(call: Callable[[], T], budget: float = BUDGET_SECONDS) -> tuple[T, float]:
    """The result and time of the fastest of a few calls; slow solves are repeated less."""
    calls = [timed(call)]
    while len(calls) < MAX_CALLS and sum(seconds for _, seconds in calls) < budget:
        calls.append(timed(call))
    return min(calls, key=lambda result_and_time: result_and_time[1])


def first_call_cost(call: Callable[[], Any]) -> float:
    """How much longer the first call takes than the second."""
    (_, first), (_, warm) = timed(call), timed(call)
    return max(0.0, first - warm)


def compile_jax(fn: Callable[..., T], *example: Any) -> tuple[Callable[..., T], float]:
    """Trace, lower and compile `fn` without running it, and say how long that took."""
    return timed(lambda: jax.jit(fn).lower(*example).compile())
