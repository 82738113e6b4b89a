"""The benchmark harness, on a toy suite whose answers are known."""

import pickle
import sys
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxcprox as jcp
from benchmarks import __main__ as command
from benchmarks import suites
from benchmarks.harness import (
    OURS,
    Answer,
    Case,
    Options,
    Outcome,
    Solver,
    Suite,
    Verdict,
    overview,
    profiles,
    records,
    runner,
    tables,
    timing,
)
from benchmarks.solvers import ours

NAMES = """batches cca coding control crossover cutest dct elastic equalities everyday frontiers gpu
invariances labels large layers lp manifold mpc
maros modes obstacles paths polyhedral published raw regression robots scaling single
spheres sweeps"""


@jax.jit
def square_root(target):
    return jax.lax.fori_loop(0, 20, lambda _, x: (x + target / x) / 2, target)


def newton(trial):
    call = partial(square_root, ours.on_device(trial.problem))
    compilation = timing.compile_by_calling(call)
    x, seconds = timing.timed(call)
    return Answer(x), Outcome(status="done", claimed=True, solve_time=seconds, **compilation)


def wrong(trial):
    """A peer that calls into JAX, and claims success at a wrong point."""
    program, compilation = timing.compile_ahead(lambda x: jnp.sin(x) + 1, trial.problem)
    outcome = Outcome(status="done", claimed=True, solve_time=1.0, **compilation)
    return Answer(program(trial.problem)), outcome


def broken(trial):
    raise ArithmeticError("a message with a local path")


def judge(target, answer, dtype):
    assert answer.x.dtype == np.float64
    error = np.abs(answer.x**2 - target).max()
    accepted = error <= 100 * np.finfo(dtype).eps
    return Verdict(accepted=accepted, objective=answer.x.sum(), residual=error, gap=np.nan)


def problems(options):
    build = lambda first: [np.array([first, 3.0]), np.array([first, 5.0])]
    return [Case(f"root {k}", "roots", partial(build, k), later_kind="later") for k in (2.0, 7.0)]


TOY = Suite(
    problems,
    [
        Solver(OURS, newton),
        Solver("wrong", wrong, in_jax=False),
        Solver("broken", broken, in_jax=False),
        Solver("absent", lambda trial: None),
    ],
    judge,
)


def run(out, suite=TOY, **options):
    runner.run_suite("toy", suite, Options(out, **options))
    return records.read(out / "toy.jsonl")[0]


def record(case, solver, seconds, accepted=True, capped=False, **verdict):
    outcome = Outcome(status="done", claimed=not capped, capped=capped, solve_time=seconds)
    verdict = Verdict(accepted=accepted, **verdict)
    return records.Record(
        case=case, kind="k", solver=solver, seed=0, outcome=outcome, verdict=verdict
    )


@pytest.mark.parametrize("name", NAMES.split())
def test_each_suite_resolves_and_can_reach_a_worker_process(name):
    suite = pickle.loads(pickle.dumps(suites.load(name)))
    assert isinstance(suite, Suite)
    assert len({solver.name for solver in suite.solvers}) == len(suite.solvers) > 0


def test_a_run_records_verdicts_costs_and_errors(tmp_path):
    found = {(r.solver, r.seed): r for r in run(tmp_path, only="root 2")}
    assert set(found) == {(OURS, 0), (OURS, 1), ("wrong", 0), ("wrong", 1), ("broken", 0)}
    first, later, peer = found[OURS, 0], found[OURS, 1], found["wrong", 0]
    assert first.solved and later.solved and (first.kind, later.kind) == ("roots", "later")
    assert first.verdict.objective == pytest.approx(2**0.5 + 3**0.5)
    assert first.verdict.gap is None
    assert first.outcome.kernels > 0 and first.outcome.compile_time is not None
    assert later.outcome.kernels is None and later.outcome.compile_time is None
    assert peer.peer and not first.peer
    assert peer.false_success and peer.outcome.kernels is None
    assert peer.outcome.compile_time is not None
    assert found["broken", 0].outcome.status == "error: ArithmeticError"
    assert "local path" not in (tmp_path / "toy.jsonl").read_text()


def test_float32_leaves_out_the_peers_and_a_new_run_supersedes_only_its_own_dtype(tmp_path):
    for dtype in ("float64", "float32", "float32"):
        found = run(tmp_path, only="root 2", solvers=[OURS, "wrong"], dtype=dtype)
    single = [r for r in found if r.dtype == "float32"]
    assert [r.solver for r in single] == [OURS, OURS] and len(found) == 6
    assert all(r.solved and r.verdict.residual > 1e-12 for r in single)


def test_an_answer_in_the_wrong_dtype_is_an_error(tmp_path):
    exact = lambda trial: (Answer(np.sqrt(trial.problem)), Outcome(status="done", claimed=True))
    found = run(tmp_path, TOY._replace(solvers=[Solver("exact", exact)]), dtype="float32")
    assert {r.outcome.status for r in found} == {"error: TypeError"}


def test_kernels_are_the_fusions_of_the_compiled_program():
    program, compilation = timing.compile_ahead(
        lambda x: 2 * jnp.cos(jnp.sin(x + 1) @ x), np.eye(3)
    )
    assert compilation["kernels"] == program.as_text().count(" fusion(") > 0


def test_a_call_is_repeated_only_within_its_budget_and_if_its_result_is_good_enough():
    def calls(*arguments):
        made = []
        timing.timed(lambda: made.append(0), *arguments)
        return len(made)

    assert (calls(), calls(np.inf), calls(np.inf, lambda _: False)) == (1, timing.MAX_CALLS, 1)


def test_jaxcprox_is_timed_at_the_loosest_tolerance_that_the_judge_accepts(tmp_path):
    class Solution(NamedTuple):
        x: Any
        stats: jcp.Stats
        status: int = int(jcp.Status.CONVERGED)
        success: bool = True

    def driver(x0, tol, **_):
        """Stands in for `minimize`, with an error as large as the tolerance allows."""
        return Solution(np.sqrt(x0) + tol, jcp.Stats(*np.ones(len(jcp.Stats._fields), int)))

    tolerances = (1e-3, 1e-9, 1e-15, 1e-20)
    solvers = ours.solvers(lambda target: {"x0": target}, tolerances=tolerances, driver=driver)
    found = run(tmp_path, TOY._replace(solvers=solvers))
    assert {(r.solved, r.outcome.tolerance) for r in found} == {(True, 1e-15)}


def test_ratios_count_capped_peers_as_lower_bounds_and_leave_out_failures():
    found = [
        *(record(case, OURS, 1.0) for case in "abc"),
        record("a", "peer", 2.0),
        record("b", "peer", 8.0, accepted=False, capped=True),
        record("c", "peer", 0.1, accepted=False),
    ]
    (row,) = tables.speedups(found)
    assert (row["Cases"], row["Median ratio"], row["Geometric mean"]) == ("2", "≥ 5", "≥ 4")
    (profile,) = profiles.profiles(found)
    counts = [(row["Within 1×"], row["Within 2×"], row["Any"]) for row in profile.rows()]
    assert counts == [("3", "3", "3"), ("0", "1", "1")]


def test_the_overview_compares_with_the_fastest_peer_that_is_right_or_capped():
    def peer(*arguments, **options):
        return replace(record(*arguments, **options), peer=True)

    def compiling(entry, seconds):
        return replace(entry, outcome=replace(entry.outcome, compile_time=seconds))

    found = [
        *(compiling(record(case, OURS, 1.0), 7.0) for case in "abc"),
        record("a", "another method of ours", 0.1),
        peer("a", "wrong", 0.1, accepted=False),
        peer("a", "slow", 4.0),
        compiling(peer("a", "fast", 2.0), 14.0),
        peer("b", "slow", 8.0, accepted=False, capped=True),
        replace(peer("c", "fast", 0.1), dtype="float32"),
        replace(record("c", OURS, 0.5, accepted=False), dtype="float32"),
    ]
    assert overview.compare(found) == ([(2, False), (8, True)], [(0.5, False), (1, True)])
    double, single = (list(row.values()) for row in overview.rows("toy", found))
    assert double == ["toy", "float64", "3/3", "0", "1,000.0", "8.0", "≥ 4", "2/2", "≥ 0.71"]
    assert single == ["toy", "float32", "0/1", "1", "", "", "", "", ""]


def test_solvers_are_ranked_by_feasibility_and_then_by_objective():
    found = [
        record("a", "one", 1.0, feasible=True, objective=1.0),
        record("a", "two", 1.0, feasible=True, objective=2.0),
        record("b", "one", 1.0, feasible=False, objective=0.0),
        record("b", "two", 1.0, feasible=True, objective=5.0),
    ]
    columns = "Feasible", "Feasible, better objective", "Performs better"
    rows = [[row[column] for column in columns] for row in tables.ranking(found)]
    assert rows == [["1", "1", "1"], ["2", "0", "1"]]


def test_the_command_line_runs_a_suite_and_reports_on_it(tmp_path, monkeypatch):
    monkeypatch.setattr(suites, "load", lambda name: TOY)
    flags = ["--quick", "--solvers", OURS, "wrong", "--dtype", "float64", "--out", str(tmp_path)]
    monkeypatch.setattr(sys, "argv", ["benchmarks", "modes", "report", *flags])
    command.main()
    page = (tmp_path / "modes-quick.md").read_text(encoding="utf-8")
    assert "| Solve, ms | Compile, s | Kernels |" in page and "## False successes" in page
    assert f"| roots | float64 | {OURS} | 2/2 |" in page and "Products" not in page
    assert (tmp_path / "modes-quick.png").exists()
    assert "| modes-quick | float64 | 4/4 |" in (tmp_path / "overview.md").read_text("utf-8")


def test_the_memory_table_takes_a_batch_that_shares_no_data():
    outcome = Outcome(status="CONVERGED", members=4, shared_bytes=0, temp_bytes=400)
    names = {"case": "own", "kind": "own", "solver": OURS, "dtype": "float64"}
    (row,) = tables.memory(
        [records.Record(**names, seed=0, peer=False, outcome=outcome, verdict=Verdict())]
    )
    assert "100" in row.values()
