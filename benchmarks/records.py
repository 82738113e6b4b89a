"""Results, and the JSON-lines files that hold them."""

import dataclasses
import json
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

COMPILED_ONLY = "compiled only"


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """What a solver says about one solve. A `capped` solve time is only a lower bound.

    A batch also has its number of `members`, the size of the data that they share, and the size
    of the compiled program's temporary buffers.
    """

    status: str
    claimed: bool = False
    capped: bool = False
    steps: int | None = None
    solve_time: float | None = None
    compile_time: float | None = None
    conversion_time: float | None = None
    products: int | None = None
    evaluations: int | None = None
    members: int | None = None
    shared_bytes: int | None = None
    temp_bytes: int | None = None
    peak_bytes: int | None = None


@dataclass(frozen=True, kw_only=True)
class Verdict:
    """What a check that trusts no solver says about a point.

    `gap` is the objective's relative excess over a known optimum, and `at_optimum` says whether
    that is within the suite's tolerance. `zeros` is the share of entries that are exactly zero.
    The two errors are relative to a reference, and are those of a batch's worst member.
    """

    accepted: bool = False
    objective: float | None = None
    violation: float | None = None
    residual: float | None = None
    gap: float | None = None
    at_optimum: bool | None = None
    zeros: float | None = None
    nonzeros: int | None = None
    point_error: float | None = None
    gradient_error: float | None = None


@dataclass(frozen=True, kw_only=True)
class Record:
    """One solver on one case from one start. The report counts each `kind` separately."""

    case: str
    kind: str
    solver: str
    seed: int
    outcome: Outcome
    verdict: Verdict

    @property
    def solved(self) -> bool:
        return self.outcome.claimed and self.verdict.accepted

    @property
    def false_success(self) -> bool:
        return self.outcome.claimed and not self.verdict.accepted


def _finite_or_null(items: list[tuple[str, Any]]) -> dict[str, Any]:
    """JSON has no NaN or infinity."""
    return {k: None if isinstance(v, float) and not math.isfinite(v) else v for k, v in items}


def append_line(path: Path, line: dict[str, Any]) -> None:
    with path.open("a", encoding="utf-8") as file:
        file.write(json.dumps(line, allow_nan=False) + "\n")


def append_record(path: Path, record: Record) -> None:
    fields = dataclasses.asdict(record, dict_factory=_finite_or_null)
    append_line(path, {**fields, "false_success": record.false_success})


def read(path: Path) -> tuple[list[Record], list[dict[str, Any]]]:
    """The newest records of each case and solver, and the headers of the runs they came from."""
    runs: list[dict[str, Any]] = []
    newest: dict[tuple[str, str], tuple[int, list[Record]]] = {}
    for line in map(json.loads, path.read_text(encoding="utf-8").splitlines()):
        if "run" in line:
            runs.append(line["run"])
            continue
        del line["false_success"]
        line.update(outcome=Outcome(**line["outcome"]), verdict=Verdict(**line["verdict"]))
        record = Record(**line)
        key, run = (record.case, record.solver), len(runs) - 1
        if key not in newest or newest[key][0] != run:
            newest[key] = run, []
        newest[key][1].append(record)
    used = sorted({run for run, _ in newest.values()})
    return [record for _, group in newest.values() for record in group], [runs[i] for i in used]
