"""Turn each results file into a Markdown page and, where solvers compete, a profile."""

from pathlib import Path
from typing import Any

from benchmarks import performance_profile, records, suites, tables
from benchmarks.solvers import OURS


def _provenance(runs: list[dict[str, Any]]) -> str:
    lines = [
        f"- {run['started']}, commit {run['commit']}: {run['cpu']}, {run['cores']} cores, "
        f"JAX device {run['device']}; "
        + ", ".join(f"{package} {version}" for package, version in run["versions"].items())
        for run in runs
    ]
    if len(runs) > 1:
        lines.append("- **These results come from more than one run.**")
    if any(run["jobs"] > 1 for run in runs):
        lines.append("- **Cases ran in parallel, so the times are not reliable.**")
    return "\n".join(lines)


def _sections(named: dict[str, list[tables.Row]]) -> list[str]:
    return [f"## {title}\n\n{tables.markdown(rows)}" for title, rows in named.items() if rows]


def _usual_parts(
    path: Path, found: list[records.Record], profile: tuple[str | None, str]
) -> tuple[list[str], list[str]]:
    """The opening sections and the rest. The profile is drawn beside `path`."""
    opening = _sections(
        {
            "Summary": tables.summary(found),
            f"Peer's solve time over that of {OURS}": tables.speedups(found),
            "False successes": tables.per_case([r for r in found if r.false_success]),
        }
    )
    rest = _sections({"Statuses": tables.statuses(found), "Cases": tables.per_case(found)})
    kind, cost = profile
    ratios = performance_profile.cost_ratios([r for r in found if kind in (None, r.kind)], cost)
    if len(ratios) > 1:
        picture = path.with_suffix(".png")
        performance_profile.draw(ratios, path.stem, cost, picture)
        rest.insert(0, f"![Performance profile]({picture.name})")
    return opening, rest


def write_page(path: Path) -> str:
    """Write the page beside the results file, and return its opening part."""
    found, runs = records.read(path)
    name = path.stem.partition("-")[0]
    suite = suites.load(name) if name in suites.names() else None
    own, profile = getattr(suite, "sections", None), getattr(suite, "PROFILE", (None, "solve_time"))
    opening, rest = (_sections(own(found)), []) if own else _usual_parts(path, found, profile)
    opening.insert(0, f"# {path.stem}")
    page = "\n\n".join([*opening, *rest, "## Runs", _provenance(runs)])
    path.with_suffix(".md").write_text(page + "\n", encoding="utf-8")
    return "\n\n".join(opening)


def write_report(out: Path) -> None:
    paths = sorted(out.glob("*.jsonl"))
    if not paths:
        raise SystemExit(f"No results in {out}. Run a suite first.")
    for path in paths:
        print(write_page(path), end="\n\n")
    print(f"Full tables and profiles are in {out}.")
