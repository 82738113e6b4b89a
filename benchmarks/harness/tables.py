"""The one table writer, and the tables of a report.

A table has a row for each group of records, and a column is a function of the group. Every suite
gets the same columns, and those that it leaves empty are dropped.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from operator import attrgetter
from statistics import geometric_mean, median
from typing import Any

from benchmarks.harness.records import Outcome, Record
from benchmarks.harness.suite import OURS

Row = dict[str, str]
Column = Callable[[list[Record]], str]
Field = str | Callable[[Record], Any]

BETTER = 1e-6
"""The relative margin by which one objective must be lower than another to count as better."""


def markdown(rows: list[Row]) -> str:
    """A table of the columns that are not empty in every row."""
    columns = [key for key in rows[0] if any(row[key] for row in rows)]
    lines = [columns, ["---"] * len(columns), *([row[key] for key in columns] for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def grouped(records: Iterable[Record], *fields: str) -> dict[tuple[Any, ...], list[Record]]:
    groups = defaultdict(list)
    for record in records:
        groups[tuple(getattr(record, field) for field in fields)].append(record)
    return dict(groups)


def _table(
    records: Iterable[Record], keys: tuple[str, ...], columns: dict[str, Column]
) -> list[Row]:
    return [
        dict(zip(map(str.capitalize, keys), key, strict=True))
        | {title: column(group) for title, column in columns.items()}
        for key, group in grouped(records, *keys).items()
    ]


def _values(group: list[Record], field: Field) -> list[Any]:
    read = attrgetter(field) if isinstance(field, str) else field
    return [value for value in map(read, group) if value is not None]


def _statistic(reduce: Callable[[list], Any], field: Field, spec: str, unit: float = 1) -> Column:
    return lambda group: format(reduce(v) / unit, spec) if (v := _values(group, field)) else ""


def _count(field: Field) -> Column:
    return _statistic(sum, field, ".0f")


def _share(field: Field) -> Column:
    return lambda group: f"{sum(v)}/{len(v)}" if (v := _values(group, field)) else ""


def _among(field: str, columns: dict[str, Column]) -> dict[str, Column]:
    """The same columns, over only those records whose `field` is true."""
    keep = attrgetter(field)
    return {k: lambda group, c=c: c(list(filter(keep, group))) for k, c in columns.items()}


def _lower_bound(column: Column) -> Column:
    """Mark a figure that a capped time went into."""
    capped = lambda group: any(record.outcome.capped for record in group)
    return lambda group: f"≥ {cell}" if (cell := column(group)) and capped(group) else cell


def _statuses(group: list[Record]) -> str:
    counts = Counter(record.outcome.status for record in group).most_common()
    return "; ".join(f"{status} ({n})" if len(group) > 1 else status for status, n in counts)


def _per_member(field: str, over: str | None = None) -> Field:
    def read(record: Record) -> float | None:
        value, members = getattr(record.outcome, field), record.outcome.members
        if value is None or members is None:
            return None
        divisor = getattr(record.outcome, over) if over else 1
        return value / members / divisor if divisor else None

    return read


_RUN_COSTS = {
    "Steps": _statistic(median, "outcome.steps", "g"),
    "Evaluations": _statistic(median, "outcome.evaluations", "g"),
    "Products": _statistic(median, "outcome.products", "g"),
    "Solve, ms": _lower_bound(_statistic(median, "outcome.solve_time", ",.3f", 1e-3)),
}
_COMPILE_COSTS = {
    "Compile, s": _statistic(median, "outcome.compile_time", ".3g"),
    "Kernels": _statistic(median, "outcome.kernels", "g"),
}
_WORST_ERRORS = {
    "Gap": _statistic(lambda gaps: max(gaps, key=abs), "verdict.gap", ".1e"),
    "Error in x": _statistic(max, "verdict.point_error", ".1e"),
    "Error in derivative": _statistic(max, "verdict.gradient_error", ".1e"),
}
_BY_KIND = ("kind", "dtype", "solver")
_BY_CASE = ("case", *_BY_KIND)


def summary(records: list[Record]) -> list[Row]:
    """Counts are over all runs, median run costs over the solved, and errors over the claimed."""
    flags = dict.fromkeys(name for record in records for name in record.verdict.flags)
    columns = {
        "Solved": _share("solved"),
        "Failures": _count(lambda r: not r.outcome.claimed),
        "False successes": _count("false_success"),
        "Accepted": _count("verdict.accepted"),
        "At known optimum": _share("verdict.at_optimum"),
        **{name: _count(lambda r, name=name: r.verdict.flags.get(name)) for name in flags},
        "Capped": _count("outcome.capped"),
        **_among("solved", _RUN_COSTS),
        **_COMPILE_COSTS,
        "Most steps": _statistic(max, "outcome.steps", "g"),
        "Longest compile, s": _statistic(max, "outcome.compile_time", ".3g"),
        **_among("outcome.claimed", _WORST_ERRORS),
    }
    return _table((record for record in records if record.ran), _BY_KIND, columns)


def statuses(records: list[Record]) -> list[Row]:
    return _table(records, _BY_KIND, {"Statuses": _statuses})


def time_ratios(
    records: list[Record], time: Callable[[Outcome], Any] = attrgetter("solve_time")
) -> Callable[[list[Record]], list[float]]:
    """Return group -> for each of its cases, a peer's median time over ours.

    The medians are over the instances that we solved and that the peer has a time for.
    """
    instance = attrgetter("case", "dtype", "seed")
    ours = {instance(r): time(r.outcome) for r in records if r.solver == OURS and r.solved}

    def ratios(group: list[Record]) -> list[float]:
        paired = (r for r in group if r.solver != OURS and time(r.outcome) is not None)
        cases = grouped((r for r in paired if instance(r) in ours), "case").values()
        return [
            median(time(r.outcome) for r in case) / median(ours[instance(r)] for r in case)
            for case in cases
        ]

    return ratios


def speedups(records: list[Record]) -> list[Row]:
    """A peer's solve time over ours, where it solved the instance or met its cap."""
    ratios = time_ratios(records)
    compared = [r for r in records if (r.solved or r.outcome.capped) and ratios([r])]
    columns = {
        "Cases": lambda group: str(len(ratios(group))),
        "Median ratio": _lower_bound(lambda group: f"{median(ratios(group)):.3g}"),
        "Geometric mean": _lower_bound(lambda group: f"{geometric_mean(ratios(group)):.3g}"),
        "Least ratio": lambda group: f"{min(ratios(group)):.3g}",
        f"{OURS} faster": lambda group: str(sum(ratio > 1 for ratio in ratios(group))),
    }
    return _table(compared, _BY_KIND, columns)


def ranking(records: list[Record]) -> list[Row]:
    """How often a solver beats every other, by (6.6) of Curtis, Qu and Robinson."""
    if all(record.verdict.feasible is None for record in records):
        return []
    instances = grouped(records, "case", "dtype", "seed")

    def wins(record: Record, among_feasible: bool) -> bool:
        own, rivals = record.verdict, instances[record.case, record.dtype, record.seed]
        others = [rival.verdict for rival in rivals if rival is not record]
        lowest = min((other.objective for other in others if other.feasible), default=None)
        if not (own.feasible and others):
            return False
        if lowest is None:
            return not among_feasible
        return lowest - own.objective >= BETTER * max(1, abs(min(own.objective, lowest)))

    columns = {
        "Feasible": _count("verdict.feasible"),
        "Feasible, better objective": _count(lambda r: wins(r, among_feasible=True)),
        "Performs better": _count(lambda r: wins(r, among_feasible=False)),
    }
    return _table(records, _BY_KIND, columns)


def cases(records: list[Record]) -> list[Row]:
    """Over a case's instances: the median costs, objective and sparsity, and the worst errors."""
    ratios = time_ratios(records)
    columns = {
        "Status": _statuses,
        "Accepted": _share(lambda r: r.verdict.accepted if r.ran else None),
        "Tolerance": _statistic(min, "outcome.tolerance", "g"),
        **_RUN_COSTS,
        "Each member, ms": _statistic(median, _per_member("solve_time"), ".3g", 1e-3),
        f"Over {OURS}": _lower_bound(lambda group: "".join(f"{r:.3g}" for r in ratios(group))),
        **_COMPILE_COSTS,
        "Conversion, s": _statistic(median, "outcome.conversion_time", ".3f"),
        "Objective": _statistic(median, "verdict.objective", ".9g"),
        "Violation": _statistic(max, "verdict.violation", ".1e"),
        "Residual": _statistic(max, "verdict.residual", ".1e"),
        **_WORST_ERRORS,
        "Zeros": _statistic(median, "verdict.zeros", ".2%"),
        "Nonzeros": _statistic(median, "verdict.nonzeros", "g"),
    }
    return _table(records, _BY_CASE, columns)


def memory(records: list[Record]) -> list[Row]:
    """If each member of a batch held a copy of the shared data, the last ratio would reach 1."""
    columns = {
        "Data": _statistic(max, "outcome.shared_bytes", ",.0f"),
        "Temporary": _statistic(max, "outcome.temp_bytes", ",.0f"),
        "Peak of the process": _statistic(max, "outcome.peak_bytes", ",.0f"),
        "Each member": _statistic(max, _per_member("temp_bytes"), ",.0f"),
        "Each member over data": _statistic(max, _per_member("temp_bytes", "shared_bytes"), ".3g"),
    }
    return _table((r for r in records if r.outcome.temp_bytes is not None), _BY_CASE, columns)
