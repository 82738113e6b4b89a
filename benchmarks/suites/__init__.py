"""Suites. Each module in this folder is one, and defines:

- `SOLVERS`, the names of the solvers that it can run;
- `cases(options)`, a dictionary from each case's name to its `Case`;
- optionally `variant(options)`, a suffix for the results file when options change the problems;
- optionally `PROFILE`, the kind of result and the cost for the performance profile;
- optionally `sections(records)`, titled tables that replace the report's usual ones.
"""

import importlib
import pkgutil
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import NamedTuple

from benchmarks.records import Outcome, Verdict

# Takes a solver's name, and yields one result for each start: none if it cannot state the case.
Trial = Callable[[str], Iterator[tuple[Outcome, Verdict]]]


class Case(NamedTuple):
    """`build` makes the problem when its turn comes. It must pickle, to reach a worker process.

    `later_kind`, if given, is the kind of each result after a solver's first.
    """

    kind: str
    build: Callable[[], Trial]
    later_kind: str | None = None


def names() -> list[str]:
    return [module.name for module in pkgutil.iter_modules(__path__)]


def load(name: str) -> ModuleType:
    return importlib.import_module(f"{__name__}.{name}")
