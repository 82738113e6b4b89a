"""Adapters. Each compiles a problem once and returns a `Solve`, which is timed from a start.

A peer's adapter imports it only when called, so a run needs only the peers that it names.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from benchmarks.records import Outcome

OURS = "jaxcprox"

Solve = Callable[[Any], tuple[Any, Outcome]]


class Layer(NamedTuple):
    """`solve(inputs, shared, x0)` returns a batch's x, and its (statuses, steps) or None.

    `traceable` says whether it can run under `jit`.
    """

    solve: Callable[[Any, Any, Any], tuple[Any, Any]]
    traceable: bool = True
