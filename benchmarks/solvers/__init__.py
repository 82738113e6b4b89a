"""Adapters. Each compiles a problem once and returns a `Solve`, which is timed from a start.

An adapter imports its solver only when called, so a run needs only the solvers that it names.
"""

from collections.abc import Callable
from typing import Any

from benchmarks.records import Outcome

OURS = "jaxcprox"

Solve = Callable[[Any], tuple[Any, Outcome]]
