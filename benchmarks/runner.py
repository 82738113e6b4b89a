"""Run a suite's cases, and append each case's records as soon as it ends."""

import datetime
import multiprocessing
import re
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor, as_completed

import jax
from tqdm import tqdm

from benchmarks import environment, records, suites
from benchmarks.options import Options
from benchmarks.records import COMPILED_ONLY, Outcome, Record, Verdict
from benchmarks.suites import Case


def run_case(name: str, case: Case, solvers: list[str]) -> list[Record]:
    """An exception in one solver is recorded as its failure, and the others still run."""
    trial, found = case.build(), []
    # Once a case, so that the check compiles once. Only peers, which run later, can gain by it.
    jax.clear_caches()
    for solver in solvers:
        results = []
        try:
            for result in trial(solver):
                results.append(result)
        except Exception as error:
            # The message stays out of the results, since it may hold local paths.
            tqdm.write(f"{name}, {solver}: {error!r}")
            results.append((Outcome(status=f"error: {type(error).__name__}"), Verdict()))
        found += [
            Record(
                case=name,
                kind=case.later_kind if seed and case.later_kind else case.kind,
                solver=solver,
                seed=seed,
                outcome=said,
                verdict=verdict,
            )
            for seed, (said, verdict) in enumerate(results)
        ]
    return found


def _run_cases(cases: dict[str, Case], solvers: list[str], jobs: int) -> Iterator[list[Record]]:
    if jobs == 1:
        yield from (run_case(name, case, solvers) for name, case in cases.items())
        return
    # JAX is multithreaded, so a forked worker could deadlock.
    pool = ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"))
    try:
        futures = [pool.submit(run_case, name, case, solvers) for name, case in cases.items()]
        yield from (future.result() for future in as_completed(futures))
    finally:
        pool.shutdown(cancel_futures=True)


def run_suite(name: str, options: Options) -> None:
    suite = suites.load(name)
    solvers = [s for s in suite.SOLVERS if options.solvers is None or s in options.solvers]
    cases = {k: case for k, case in suite.cases(options).items() if re.search(options.only, k)}
    if not (solvers and cases):
        print(f"{name}: nothing selected; its solvers are {', '.join(suite.SOLVERS)}.")
        return
    label = name + (suite.variant(options) if hasattr(suite, "variant") else "")
    path = options.out / f"{label}{'-quick' if options.quick else ''}.jsonl"
    options.out.mkdir(parents=True, exist_ok=True)
    started = datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")
    header = {"started": started, "jobs": options.jobs, "cap": options.cap}
    records.append_line(path, {"run": header | environment.describe()})

    unsolved = dict.fromkeys(solvers, 0)
    with tqdm(_run_cases(cases, solvers, options.jobs), desc=label, total=len(cases)) as bar:
        for found in bar:
            for record in found:
                records.append_record(path, record)
                if record.outcome.status != COMPILED_ONLY:
                    unsolved[record.solver] += not record.solved
            counts = ", ".join(f"{solver} {count}" for solver, count in unsolved.items())
            bar.set_postfix_str(f"unsolved: {counts}", refresh=False)
