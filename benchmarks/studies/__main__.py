"""python -m benchmarks.studies DATA_FOLDER [names...] prints each study as Markdown."""

import argparse
from collections.abc import Sequence
from pathlib import Path

from benchmarks.studies import (
    bandwidth,
    device,
    gpu,
    large_models,
    many_workers,
    methods,
    precision,
    processes,
    ranks,
    reading,
    rounds,
    scaling,
    simulator,
    stragglers,
    targets,
)
from benchmarks.studies.study import Plan

STUDIES = {
    "processes": processes.run,
    "ranks": ranks.run,
    "stragglers": stragglers.run,
    "methods": methods.run,
    "rounds": rounds.run,
    "scaling": scaling.run,
    "large_models": large_models.run,
    "bandwidth": bandwidth.run,
    "many_workers": many_workers.run,
    "simulator": simulator.run,
    "device": device.run,
    "gpu": gpu.run,
    "precision": precision.run,
    "reading": reading.run,
    "targets": targets.run,
}


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.studies")
    parser.add_argument("folder", type=Path, help="holds a9a, w8a and news20.bz2")
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(STUDIES)}; all by default")
    parser.add_argument("--repeats", type=int, default=5, help="runs or seeds behind each median")
    parser.add_argument("--size", type=float, default=1.0, help="a share of the rows and workers, for a quick try")
    options = parser.parse_intermixed_args(arguments)
    if unknown := [name for name in options.names if name not in STUDIES]:
        parser.error(f"{unknown[0]} is not a study. Choose from {', '.join(STUDIES)}.")
    if options.repeats < 1 or not 0 < options.size <= 1:
        parser.error("--repeats must be at least 1, and --size above 0 and at most 1.")
    for name in options.names or STUDIES:
        print(f"## {name}\n", flush=True)
        try:
            for table in STUDIES[name](Plan(options.folder, options.repeats, options.size)):
                print(f"{table.markdown()}\n", flush=True)
        except FileNotFoundError as error:
            parser.error(str(error))


if __name__ == "__main__":
    main()
