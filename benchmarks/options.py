"""What a run was asked to do."""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Options:
    """The command line's options; `python -m benchmarks --help` describes them."""

    data: Path | None
    libsvm: list[Path]
    out: Path
    only: str
    solvers: list[str] | None
    quick: bool
    jobs: int
    cap: float | None
    starts: int
    units: int | None
    decades: int
