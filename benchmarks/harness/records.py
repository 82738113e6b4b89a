"""The one record format, and the JSON-lines files that hold it."""

import dataclasses
import json
import math
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

COMPILED_ONLY = "compiled only"


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """What a solver says about one solve, and what the solve cost. Times are in seconds."""

    status: str
    claimed: bool = False  # Whether the solver claims success.
    capped: bool = False  # Whether it met a limit, so that `solve_time` is only a lower bound.
    device: str | None = None  # The hardware, in a suite that uses several kinds.
    tolerance: float | None = None
    steps: int | None = None
    evaluations: int | None = None
    products: int | None = None
    solve_time: float | None = None
    compile_time: float | None = None
    kernels: int | None = None  # The fusions in the compiled program.
    conversion_time: float | None = None
    members: int | None = None  # The size of a batch.
    shared_bytes: int | None = None  # The size of the data, which a batch's members share.
    temp_bytes: int | None = None  # The size of the compiled program's temporary buffers.
    peak_bytes: int | None = None  # The peak resident memory of an isolated solve.


@dataclass(frozen=True, kw_only=True)
class Verdict:
    """What a judge says about an answer."""

    accepted: bool = False
    objective: float | None = None
    violation: float | None = None
    residual: float | None = None
    gap: float | None = None  # The objective's excess over a known optimum.
    at_optimum: bool | None = None
    feasible: bool | None = None  # If it is given, the report ranks the solvers.
    zeros: float | None = None  # The share of entries that are exactly zero.
    nonzeros: int | None = None
    point_error: float | None = None
    gradient_error: float | None = None  # Both errors are those of a batch's worst member.
    flags: dict[str, bool] = field(default_factory=dict)  # The report counts each by name.


@dataclass(frozen=True, kw_only=True)
class Record:
    """One solver on one instance of a case. `seed` is the index of the instance."""

    case: str
    kind: str
    solver: str
    seed: int
    dtype: str = "float64"
    peer: bool = False  # Whether the solver is another library's.
    outcome: Outcome
    verdict: Verdict

    @property
    def solved(self) -> bool:
        return bool(self.outcome.claimed and self.verdict.accepted)

    @property
    def false_success(self) -> bool:
        return bool(self.outcome.claimed and not self.verdict.accepted)

    @property
    def ran(self) -> bool:
        return self.outcome.status != COMPILED_ONLY


def _plain(value: Any) -> Any:
    """JSON has no NaN, no infinity and no NumPy scalars."""
    if isinstance(value, dict):
        return {key: _plain(entry) for key, entry in value.items()}
    value = value.item() if isinstance(value, np.generic | np.ndarray) else value
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _append(path: Path, line: dict[str, Any]) -> None:
    with path.open("a", encoding="utf-8") as file:
        file.write(json.dumps(_plain(line), allow_nan=False) + "\n")


def append_header(path: Path, run: dict[str, Any]) -> None:
    _append(path, {"run": run})


def append_record(path: Path, record: Record) -> None:
    _append(path, {**dataclasses.asdict(record), "false_success": record.false_success})


def read(path: Path) -> tuple[list[Record], list[dict[str, Any]]]:
    """The newest records of each case, solver and dtype, and the headers of their runs."""
    runs: list[dict[str, Any]] = []
    newest: dict[tuple[str, str, str], tuple[int, list[Record]]] = {}
    for line in map(json.loads, path.read_text(encoding="utf-8").splitlines()):
        if "run" in line:
            runs.append(line["run"])
            continue
        del line["false_success"]
        line.update(outcome=Outcome(**line["outcome"]), verdict=Verdict(**line["verdict"]))
        record = Record(**line)
        key, run = (record.case, record.solver, record.dtype), len(runs) - 1
        if key not in newest or newest[key][0] != run:
            newest[key] = run, []
        newest[key][1].append(record)
    used = sorted({run for run, _ in newest.values()})
    return [record for _, group in newest.values() for record in group], [runs[i] for i in used]
