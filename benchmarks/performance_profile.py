"""Dolan and Moré's performance profile."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.records import Record
from benchmarks.tables import grouped


def cost_ratios(records: list[Record], cost: str) -> dict[str, np.ndarray]:
    """Each solver's `cost` over the least, infinite where it failed.

    An instance is a case and a start that every solver tried and at least one solved.
    """
    solvers = list(grouped(records, "solver"))
    times = []
    for group in grouped(records, "case", "seed").values():
        seconds = {r.solver: getattr(r.outcome, cost) if r.solved else np.inf for r in group}
        if len(seconds) == len(solvers) and min(seconds.values()) < np.inf:
            times.append([seconds[solver] for solver in solvers])
    if not times:
        return {}
    return dict(zip(solvers, np.transpose(times) / np.min(times, axis=1), strict=True))


def draw(ratios: dict[str, np.ndarray], title: str, cost: str, path: Path) -> None:
    figure = Figure(figsize=(6.4, 4.2), layout="constrained")
    axes = figure.subplots()
    end = 2 * max(ratio[np.isfinite(ratio)].max(initial=1) for ratio in ratios.values())
    for solver, ratio in ratios.items():
        factors = np.unique(np.concatenate([[1, end], ratio[np.isfinite(ratio)]]))
        axes.step(factors, (ratio <= factors[:, None]).mean(axis=1), where="post", label=solver)
    axes.set(
        title=title,
        xscale="log",
        xlim=(1, end),
        ylim=(0, 1.02),
        xlabel=f"{cost.replace('_', ' ').capitalize()}, as a multiple of the best solver's",
        ylabel=f"Share of {ratio.size} instances solved",
    )
    axes.grid(alpha=0.3)
    axes.legend(loc="lower right")
    figure.savefig(path, dpi=150)
