"""Times torch-adadmm and its peers, from arrays in memory to within a relative 1e-6 of the optimum."""

import argparse
import os
import signal
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace
from pathlib import Path

from benchmarks import report
from benchmarks.compare import CUTOFF, Method, compare, fingerprint, published_optimum
from benchmarks.environment import install_peers
from benchmarks.problems import SHAPES, Problem, load
from benchmarks.results import Comparison, read_comparisons, write_comparisons
from benchmarks.runner import ROOT, Host
from benchmarks.solvers import SOLVERS, Solver
from benchmarks.timing import SLOW_SECONDS

# The distributed solvers take minutes on these, the smallest problems, so they get others only on request.
_DISTRIBUTED_PROBLEMS = ("a9a", "w8a")


def parse() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        prog="scripts/benchmark",
        description=__doc__,
        epilog="`scripts/benchmark studies --help` lists the measurements that need no peers.",
    )
    add = parser.add_argument
    add("folder", type=Path, help="holds a9a, w8a, news20.bz2 or other LIBSVM files, and perhaps optima.json")
    add("--problems", nargs="+", metavar="NAME", help=f"files in the folder, or of: {', '.join(SHAPES)}")
    add("--solvers", nargs="+", choices=SOLVERS, metavar="NAME", help=f"of: {', '.join(SOLVERS)}")
    add("--distributed", action="store_true", help="add Spark (needs Java) and dask-glm, by default on a9a and w8a")
    add("--paths", action="store_true", help="time paths of 50 alphas and fits of small tables instead")
    add("--workloads", action="store_true", help="time cross-validations, sparse PCA and costlier settings instead")
    add("--repeats", type=int, default=5, help="fits of which the median is taken (default: 5)")
    add(
        "--limit",
        type=float,
        metavar="SECONDS",
        help="time that one fit may take (default: 120; with --paths, 15); with --workloads, time after which a fit "
        "is not repeated (default: 15)",
    )
    add(
        "--no-cutoff",
        action="store_true",
        help=f"do not give up on a peer at {CUTOFF} times the fastest peer's time, and repeat fits over "
        f"{SLOW_SECONDS} s too",
    )
    add("--retune", action="store_true", help="forget the settings and tolerances that the last run found")
    add("--output", type=Path, default=ROOT / "outputs" / "benchmark", metavar="DIR", help="(default: %(default)s)")
    options = parser.parse_args()
    if options.limit is None:
        options.limit = 15 if options.paths or options.workloads else 120
    steers_solvers = options.solvers or options.distributed or options.retune or options.no_cutoff
    if options.workloads and (steers_solvers or options.paths or options.problems):
        parser.error("--workloads has its own problems and solvers, and takes only --repeats, --limit and --output")
    if options.paths and steers_solvers:
        parser.error("--paths has its own solvers, and takes no --solvers, --distributed, --retune or --no-cutoff")
    if not options.folder.is_dir():
        parser.error(f"{options.folder} is not a folder")
    if options.repeats < 1 or not 0 < options.limit < 1e6:
        parser.error("--repeats must be at least 1, and --limit between 0 and 1e6")
    return options


def chosen_solvers(options: argparse.Namespace, problem: str) -> list[Solver]:
    named = options.solvers or [name for name, solver in SOLVERS.items() if solver.role != "distributed"]
    distributed = options.distributed and (options.problems or problem in _DISTRIBUTED_PROBLEMS)
    return [each for each in SOLVERS.values() if each.name in named or (distributed and each.role == "distributed")]


def loaded(options: argparse.Namespace, defaults: Sequence[str]) -> Iterator[Problem]:
    for name in options.problems or defaults:
        try:
            yield load(name, options.folder)
        except FileNotFoundError as error:
            if options.problems:
                raise
            print(f"Leaving out {error}", file=sys.stderr)


def run_paths(options: argparse.Namespace) -> None:
    from benchmarks import paths, small  # they import torch, which the comparison leaves to its children

    log, saved = _prepare(options.output, "paths")
    tables, rows = [small.table(options.repeats), small.cross_validation(options.repeats)], []
    for problem in loaded(options, paths.NAMES):
        print(f"Timing the paths of {problem.name}", file=sys.stderr)
        rows.append(paths.row(problem, options.repeats, options.limit, log))
        tables[2:] = [paths.table(rows, options.repeats)]
        saved.write_text("\n\n".join(table.markdown() for table in tables) + "\n")
    print(saved.read_text())
    print(f"Saved {saved}", file=sys.stderr)


def run_workloads(options: argparse.Namespace) -> None:
    from benchmarks import cliffs, workloads  # they import torch too

    log, saved = _prepare(options.output, "workloads")
    tables = [
        workloads.table(options.folder, workloads.Effort(options.repeats, options.limit, log)),
        cliffs.table(options.repeats, options.limit),
    ]
    saved.write_text("\n\n".join(table.markdown() for table in tables) + "\n")
    print(saved.read_text())
    print(f"Saved {saved}", file=sys.stderr)


def _prepare(output: Path, name: str) -> tuple[Path, Path]:
    """Installs the peers. Gives their emptied log, and the file for the tables."""
    output.mkdir(parents=True, exist_ok=True)
    install_peers(distributed=False)
    if os.getloadavg()[0] > 1:
        print("The machine is busy, which skews the ratios. Run again when it is idle.", file=sys.stderr)
    log = output / f"{name}.log"
    log.write_text("")
    return log, output / f"{name}.md"


def run(options: argparse.Namespace) -> None:
    began = time.perf_counter()
    output, problems = options.output, options.problems or SHAPES
    output.mkdir(parents=True, exist_ok=True)
    install_peers(any(solver.role == "distributed" for name in problems for solver in chosen_solvers(options, name)))
    if os.getloadavg()[0] > 1:
        print("The machine is busy, which skews the ratios. Run again when it is idle, with --retune.", file=sys.stderr)
    method, log = Method(options.repeats, options.limit, options.retune, not options.no_cutoff), output / "solvers.log"
    log.write_text("")
    memory = {each.fingerprint: each for each in read_comparisons(output / "memory.json")}
    comparisons: list[Comparison] = []
    with ExitStack() as stack:
        hosts = {name: stack.enter_context(closing(Host(solver, log))) for name, solver in SOLVERS.items()}
        for problem in loaded(options, SHAPES):
            known = memory.get(fingerprint(problem))
            optimum = known.optimum if known else published_optimum(problem, options.folder)
            earlier = known.timings if known else {}
            found = compare(problem, chosen_solvers(options, problem.name), hosts, method, optimum, earlier)
            comparisons.append(found)
            memory[found.fingerprint] = replace(found, timings=earlier | found.timings)
            write_comparisons(list(memory.values()), output / "memory.json")
            write_comparisons(comparisons, output / "results.json")
            (output / "results.md").write_text(report.tables(comparisons))
            print(f"{problem.name}: done, {time.perf_counter() - began:.0f} s into the run", file=sys.stderr)
    report.plot(comparisons, output / "results.png")
    print(report.tables(comparisons))
    print(f"Saved results.md, results.json and results.png in {output}", file=sys.stderr)


def main() -> None:
    # Leaving by an exception ends the running child and removes the problem's temporary copy.
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda received, _: sys.exit(128 + received))
    try:
        options = parse()
        if options.workloads:
            run_workloads(options)
        elif options.paths:
            run_paths(options)
        else:
            run(options)
    except (OSError, ValueError, RuntimeError) as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
