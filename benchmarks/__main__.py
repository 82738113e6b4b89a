"""Run benchmark suites, report on their results, or count the launches of programs for a GPU."""

import argparse
import re
from pathlib import Path

from benchmarks import suites
from benchmarks.harness.options import DTYPES, Options
from benchmarks.harness.report import write_report
from benchmarks.harness.runner import run_suite
from benchmarks.launches.counts import write_counts

_OTHERS = {"report": lambda options: write_report(options.out), "launches": write_counts}


def parse() -> tuple[list[str], Options]:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("tasks", nargs="+", choices=[*suites.MODULES, *_OTHERS], help="done in the order given")
    add("--data", type=Path, metavar="DIR", help="a folder that holds cutest/ and data/")
    add("--libsvm", type=Path, nargs="+", default=[], metavar="FILE", help="more regression data")
    add("--out", type=Path, metavar="DIR", default=Path(__file__).parent / "results")
    add("--only", default="", metavar="REGEX", help="run the cases whose names match")
    add("--solvers", nargs="+", metavar="NAME", help="default: all that a suite has")
    add("--dtype", choices=DTYPES, help="the precision of the solves; default: the suite's")
    add("--quick", action="store_true", help="a few cases, into a results file of their own")
    add("--jobs", type=int, default=1, metavar="N", help="worker processes; N > 1 spoils times")
    add("--cap", type=float, metavar="SECONDS", help="a time limit to replace the suite's")
    add = parser.add_argument_group("cutest only").add_argument
    add("--starts", type=int, default=1, metavar="N", help="perturbed starts to add; default: 1")
    add("--units", type=int, metavar="SEED", help="rescale objective, rows and variables")
    add("--decades", type=int, default=3, metavar="K", help="scale by up to 1e±K; default: 3")
    arguments = vars(parser.parse_args())
    tasks, options = arguments.pop("tasks"), Options(**arguments)

    if options.data is not None and not options.data.is_dir():
        parser.error(f"--data: {options.data} is not a folder")
    if missing := [path for path in options.libsvm if not path.is_file()]:
        parser.error(f"--libsvm: {missing[0]} is not a file")
    if options.jobs < 1 or (options.cap is not None and options.cap <= 0):
        parser.error("--jobs and --cap must be positive")
    if min(options.starts, options.units or 0, options.decades) < 0:
        parser.error("--starts, --units and --decades must not be negative")
    try:
        re.compile(options.only)
    except re.error as error:
        parser.error(f"--only: {error}")
    known = {s.name for task in tasks if task not in _OTHERS for s in suites.load(task).solvers}
    if not known.issuperset(options.solvers or ()):
        parser.error(f"--solvers: these suites have {', '.join(sorted(known))}")
    return tasks, options


def main() -> None:
    tasks, options = parse()
    for task in tasks:
        if task in _OTHERS:
            _OTHERS[task](options)
        else:
            run_suite(task, suites.load(task), options)


if __name__ == "__main__":
    main()
