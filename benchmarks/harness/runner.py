"""Run a suite's cases, and append each record as soon as it is made."""

import datetime
import multiprocessing
import re
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, as_completed
from dataclasses import replace
from functools import partial
from typing import Any

import jax

from benchmarks.harness import environment, isolation, records
from benchmarks.harness.options import Options
from benchmarks.harness.records import Outcome, Record, Verdict
from benchmarks.harness.suite import Case, Judge, Solver, Suite, Trial

Judged = tuple[Outcome, Verdict]


def _instances(case: Case) -> list[Any]:
    built = case.build()
    return built if isinstance(built, list) else [built]


def _attempt(solver: Solver, trial: Trial) -> Judged | None:
    """Solve in the trial's dtype, and then judge in float64."""
    with jax.enable_x64(trial.dtype == "float64"):
        result = solver.solve(trial)
    if result is None:
        return None
    answer, outcome = result
    if answer is not None and any(v.dtype != trial.dtype for v in jax.tree.leaves(answer.x)):
        raise TypeError(f"The answer is not in {trial.dtype}.")
    if not solver.in_jax:  # A peer's callbacks may be JAX programs, but they are not the solver.
        outcome = replace(outcome, kernels=None, temp_bytes=None)
    elif outcome.kernels is None:  # It reused the program of an earlier instance.
        outcome = replace(outcome, compile_time=None)
    return outcome, trial.verdict(answer)


def _attempt_alone(solver: Solver, case: Case, judge: Judge, seed: int) -> Judged | None:
    """The work of a child process. A problem need not pickle, so the child builds its own."""
    judged = _attempt(solver, Trial(_instances(case)[seed], judge, case.dtype, case.cap))
    return judged and (replace(judged[0], peak_bytes=isolation.peak_bytes()), judged[1])


def _attempts(solver: Solver, case: Case, judge: Judge, problems: list[Any]) -> Iterator[Judged]:
    """An exception is recorded as the solver's failure, and ends its turn on the case."""
    earlier: list[Outcome] = []
    try:
        for seed, problem in enumerate(problems):
            if solver.isolated and case.cap is not None:
                alone = partial(_attempt_alone, solver, case, judge, seed)
                capped = Outcome(status="capped", capped=True), Verdict()
                judged = isolation.in_child(alone, case.cap, at_cap=capped)
            else:
                judged = _attempt(solver, Trial(problem, judge, case.dtype, case.cap, earlier))
            if judged is None:
                return
            earlier.append(judged[0])
            yield judged
    except Exception as error:
        # The message stays out of the results, since it may hold local paths.
        print(f"{case.name}, {solver.name}: {error!r}", file=sys.stderr)
        yield Outcome(status=f"error: {type(error).__name__}"), Verdict()


def run_case(case: Case, solvers: Sequence[Solver], judge: Judge) -> Iterator[Record]:
    problems = _instances(case)
    for solver in solvers:
        if solver.in_jax:
            jax.clear_caches()  # Each solver pays for its own program.
        elif case.dtype != "float64":
            continue
        for seed, (outcome, verdict) in enumerate(_attempts(solver, case, judge, problems)):
            yield Record(
                case=case.name,
                kind=case.later_kind if seed and case.later_kind else case.kind,
                solver=solver.name,
                seed=seed,
                dtype=case.dtype,
                peer=solver.peer or not solver.in_jax,
                outcome=outcome,
                verdict=verdict,
            )


def _listed(run: Callable[[Case], Iterable[Record]], case: Case) -> list[Record]:
    return list(run(case))


def _run_cases(
    run: Callable[[Case], Iterable[Record]], cases: list[Case], jobs: int
) -> Iterator[Iterable[Record]]:
    if jobs == 1:
        yield from map(run, cases)
        return
    # JAX is multithreaded, so a forked worker could deadlock.
    pool = ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"))
    try:
        tasks = [pool.submit(_listed, run, case) for case in cases]
        yield from (done.result() for done in as_completed(tasks))
    finally:
        pool.shutdown(cancel_futures=True)


def _progress(found: list[Record]) -> str:
    """The case, and how many of its instances each solver solved."""
    solved: dict[str, list[bool]] = {}
    for record in found:
        if record.ran:
            solved.setdefault(record.solver, []).append(record.solved)
    counts = ", ".join(f"{solver} {sum(flags)}/{len(flags)}" for solver, flags in solved.items())
    return f"{found[0].case}: {counts or records.COMPILED_ONLY}" if found else "skipped"


def run_suite(name: str, suite: Suite, options: Options) -> None:
    solvers = [s for s in suite.solvers if options.solvers is None or s.name in options.solvers]
    cases = [
        case._replace(dtype=options.dtype or case.dtype, cap=case.cap and (options.cap or case.cap))
        for case in suite.problems(options)
        if re.search(options.only, case.name)
    ]
    if not (solvers and cases):
        known = ", ".join(solver.name for solver in suite.solvers)
        print(f"{name}: nothing selected; its solvers are {known}.")
        return
    path = options.out / f"{name}{cases[0].variant}{'-quick' if options.quick else ''}.jsonl"
    options.out.mkdir(parents=True, exist_ok=True)
    started = datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")
    header = {"started": started, "jobs": options.jobs, "cap": options.cap}
    records.append_header(path, header | environment.describe())

    run = partial(run_case, solvers=solvers, judge=suite.judge)
    for count, made in enumerate(_run_cases(run, cases, options.jobs), start=1):
        found = []
        for record in made:
            found.append(record)
            records.append_record(path, record)
        print(f"{path.stem} [{count}/{len(cases)}] {_progress(found)}", file=sys.stderr)
