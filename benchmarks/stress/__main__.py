"""Fits seeded, hard, small problems, and judges each model and its claims in extended precision."""

import argparse
import sys
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import product

from benchmarks.stress.batch import judge_all
from benchmarks.stress.judge import TIME_LIMIT, Outcome

MUST_CONVERGE = 0.99
ARRAYS = ("x", "y", "weights", "offsets")
FAMILIES = ("basic", "variants")


def main(arguments: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="scripts/stress", description=__doc__)
    parser.add_argument("--seeds", nargs=2, type=int, default=(0, 200), metavar=("START", "STOP"), help="without STOP")
    parser.add_argument("--jobs", type=int, default=1, metavar="N", help="processes, of one thread each")
    parser.add_argument("--show", type=int, metavar="SEED", help="a seed's problems in full")
    parser.add_argument("--only", choices=FAMILIES, help="of each seed's two problems")
    parser.add_argument("--time-limit", type=float, default=TIME_LIMIT, metavar="SECONDS", help="for each fit")
    options = parser.parse_args(arguments)
    seeds = range(*options.seeds) if options.show is None else range(options.show, options.show + 1)
    if not seeds or seeds.start < 0 or options.jobs < 1 or not options.time_limit > 0:
        parser.error("Give seeds with 0 ≤ START < STOP, and a --jobs and a --time-limit above 0.")
    variants = [False, True] if options.only is None else [options.only == "variants"]
    outcomes = []
    for outcome in judge_all(list(product(seeds, variants)), options.jobs, options.time_limit):
        outcomes.append(outcome)
        if options.show is not None:
            print(line(outcome), outcome.message, outcome.verdict, sep="\n")
            print(*(f"{key}={value}" for key, value in vars(outcome.problem).items() if key not in ARRAYS))
        elif outcome.wrong or not outcome.converged:
            print(line(outcome), flush=True)
    failed = any(outcome.wrong for outcome in outcomes)
    for variant in variants:
        family = [outcome for outcome in outcomes if outcome.variant == variant]
        failed |= sum(outcome.converged for outcome in family) < MUST_CONVERGE * len(family)
        if options.show is None:
            print("", FAMILIES[variant], *summary(family), sep="\n")
    return int(failed)


def labels(outcome: Outcome) -> list[str]:
    """The loss, the penalty, and all else that sets a problem apart."""
    problem = outcome.problem
    flags = {
        "alpha=0": not problem.alpha,
        "no_minimiser": outcome.no_minimiser,
        "wide": problem.x.shape[1] > len(problem.x),
        problem.cluster: problem.cluster != "even",
        problem.dtype: problem.dtype != "float64",
        "csr": problem.sparse,
        "no_intercept": not problem.intercept,
        "standardize": problem.standardize,
        f"tol={problem.tol:.0e}": problem.tol < 1e-4,
    }
    loss = "softmax" if problem.classes > 2 else problem.loss
    return [loss, problem.penalty, *problem.traits, *(name for name, applies in flags.items() if applies)]


def line(outcome: Outcome) -> str:
    (loss, penalty, *traits), (rows, columns) = labels(outcome), outcome.problem.x.shape
    faults = " FALSE_CLAIM" * outcome.false_claim + " GAP_BELOW_ERROR" * outcome.gap_below_error
    faults += " OUT_OF_BOUNDS" * (not outcome.verdict.feasible)
    return (
        f"{outcome.name} {loss} {penalty} {rows}x{columns} workers={outcome.problem.workers} [{' '.join(traits)}] "
        f"{outcome.status}{faults} gap={outcome.gap:.1e} error={outcome.verdict.error:.1e} "
        f"iterations={outcome.iterations} {outcome.seconds:.2f}s {' '.join(outcome.message.split())[:70]}"
    )


def summary(outcomes: Sequence[Outcome]) -> Iterator[str]:
    rest = [outcome for outcome in outcomes if not outcome.converged]
    yield f"converged: {len(outcomes) - len(rest)} of {len(outcomes)} ({1 - len(rest) / len(outcomes):.1%})"
    for name, seeds in {
        "converged with an error above tol": [o.name for o in outcomes if o.false_claim],
        "duality gap below the error": [o.name for o in outcomes if o.gap_below_error],
        "out of bounds": [o.name for o in outcomes if not o.verdict.feasible],
        "right, but not converged": [o.name for o in rest if o.verdict.error <= o.problem.tol],
        "better than the reference": [o.name for o in outcomes if o.verdict.beats_reference],
    }.items():
        yield f"{name}: {len(seeds)}" + (f" (seeds {' '.join(seeds[:12])})" if seeds else "")
    for place, kind in enumerate(("loss", "penalty")):
        drawn, failed = (Counter(labels(o)[place] for o in some) for some in (outcomes, rest))
        yield f"converged by {kind}: " + ", ".join(f"{k} {n - failed[k]}/{n}" for k, n in sorted(drawn.items()))
    slowest = sorted(outcomes, key=lambda outcome: -outcome.seconds)[:5]
    yield "slowest: " + ", ".join(f"seed {o.name} {o.seconds:.2f}s" for o in slowest)
    if rest:
        yield "not converged: " + ", ".join(f"{n} {status}" for status, n in Counter(o.status for o in rest).items())
        failed, drawn = (Counter(label for o in some for label in labels(o)) for some in (rest, outcomes))
        ranked = sorted(failed, key=lambda label: drawn[label] * len(rest) / len(outcomes) - failed[label])
        yield "most over-represented there: " + ", ".join(f"{k} ({failed[k]} of {drawn[k]})" for k in ranked[:8])


if __name__ == "__main__":
    sys.exit(main())
