"""What the loop records for `history` and `trace`, and the counts that it reports."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..linalg.vectors import Count, Flag
from ..problem.standard_form import Problem
from ..solution import Evaluations, History, Stats
from ..solvers.base import Solver
from ..solvers.work import Work, counted, summed
from .measurement import Measurement


class Tally(NamedTuple):
    """The work so far."""

    work: Work
    """That of the solver's steps."""
    points: Count
    """How many times the loop has evaluated a point."""
    proposed: Count
    """How many of those were the start or the end of a step, which the method itself needs."""
    samples: Count
    """The evaluations of the gradient at those points and at their probes."""

    @classmethod
    def before(cls, setup: Work) -> "Tally":
        zero = jnp.zeros((), int)
        return cls(setup, zero, zero, zero)

    def with_point(self, here: Measurement) -> "Tally":
        counts = self.proposed + (here.repeats == 0).astype(int), self.samples + here.gradients
        return Tally(self.work, self.points + 1, *counts)

    def with_step(self, work: Work) -> "Tally":
        return self._replace(work=summed(self.work, work))

    def stats(self, problem: Problem, steps: Count) -> Stats:
        """The method's work. It needs f, c and their derivatives once at each of its points."""
        rows = "jacobian" if problem.constant_jacobian is None else "constraint"
        points = counted(
            gradient_evaluations=self.proposed, **{f"{rows}_evaluations": self.proposed}
        )
        work = summed(self.work, points)
        if not problem.num_nonlinear:
            work = work._replace(constraint_evaluations=0 * steps, jacobian_evaluations=0 * steps)
        return Stats(steps=steps, **work._asdict())

    def certificate_stats(self, problem: Problem) -> Evaluations:
        """The rest of the loop's evaluations: the probes, and each repeat at or near a point."""
        probes = self.samples - self.proposed
        if not problem.num_nonlinear:
            return Evaluations(probes, probes, 0 * probes, 0 * probes)
        if problem.constant_jacobian is not None:
            return Evaluations(probes, probes, probes, 0 * probes)
        repeats = self.points - self.proposed
        jacobians = repeats + self.samples * int(problem.curved)
        return Evaluations(probes, probes, repeats + self.samples, jacobians)


class Recording(NamedTuple):
    """What to keep of each step."""

    rows: int
    history: bool
    trace: bool


class Record(NamedTuple):
    """Tables with a row for each point. One that was not asked for is None."""

    history: Float[Array, "rows 4"] | None
    trace: dict[str, Array] | None
    """By name. Its x is flat."""

    @classmethod
    def blank(cls, problem: Problem, solver: Solver, recording: Recording) -> "Record":
        rows, history, trace = recording
        table = lambda *shape: jnp.full((rows, *shape), jnp.nan, problem.lower.dtype)
        names = *History._fields, *Stats._fields[1:], *solver.traced_names, *solver.point_names
        vectors = {"x": problem.lower.size, "y": problem.num_rows}
        return cls(
            table(len(History._fields)) if history else None,
            {name: table() for name in names} | {name: table(n) for name, n in vectors.items()}
            if trace
            else None,
        )

    def with_point(
        self, problem: Problem, solver: Solver, here: Measurement, tally: Tally
    ) -> "Record":
        figures, history = History(here.point.objective, *here.test.kkt), self.history
        if history is not None:
            history = history.at[here.steps].set(jnp.stack(figures))
        if self.trace is None:
            return Record(history, None)
        counts = tally.stats(problem, here.steps)._asdict()
        del counts["steps"]
        row = {"x": here.point.x, "y": here.test.y} | figures._asdict() | counts
        previous = {name: table[here.steps - 1] for name, table in self.trace.items()}
        row |= solver.point_trace(here.problem, here.point, here.steps, previous)
        return self._replace(history=history).with_row(here.steps, row, jnp.array(True))

    def with_row(self, steps: Count, row: dict[str, Any] | None, wanted: Flag) -> "Record":
        """With these entries of the trace set, if they are `wanted`."""
        if self.trace is None or not row:
            return self

        def written(name: str) -> Array:
            table = self.trace[name]  # pyright: ignore[reportOptionalSubscript]
            value = jnp.where(wanted, jnp.asarray(row[name]).astype(table.dtype), table[steps])
            return table.at[steps].set(value)

        return self._replace(trace=self.trace | {name: written(name) for name in row})
