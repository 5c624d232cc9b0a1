"""The `adadmm` command."""

import sys
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path

from omegaconf import OmegaConf

from torch_adadmm.cli import console, ranks
from torch_adadmm.cli.arguments import parse_arguments
from torch_adadmm.cli.compose import Composer
from torch_adadmm.cli.execute import Outcome, execute
from torch_adadmm.cli.job import Job
from torch_adadmm.cli.launcher import launch
from torch_adadmm.cli.lineage import agree_on_lineage
from torch_adadmm.cli.plan import Plan, make_plan
from torch_adadmm.cli.profiling import completed, profilings_of
from torch_adadmm.cli.quoting import path_as_text
from torch_adadmm.cli.remedy import with_remedy
from torch_adadmm.cli.restarts import launch_id, tell_ranks
from torch_adadmm.cli.search import Search
from torch_adadmm.cli.signals import StopSignal
from torch_adadmm.cli.trials import announce, announced
from torch_adadmm.errors import ColumnFaults, InputError, Interrupted, RunError
from torch_adadmm.outputs.earlier import await_earlier_attempt, earlier_work
from torch_adadmm.outputs.folder import dated
from torch_adadmm.outputs.history import HISTORY, read_history
from torch_adadmm.outputs.history_plot import plot_history
from torch_adadmm.outputs.inert import printable
from torch_adadmm.outputs.plots import NO_PLOTS, can_plot
from torch_adadmm.outputs.summary import CURVES, PLOT, TABLE, Entry, check_summary, ranked, ranking_score, write_summary
from torch_adadmm.outputs.summary_plot import plot_summary
from torch_adadmm.transport.environment import current_rank
from torch_adadmm.transport.system import prefer_huge_pages

OUTPUTS = Path("outputs")


def main(argv: Sequence[str] | None = None) -> int:
    """Returns the exit code."""
    prefer_huge_pages()
    with StopSignal() as stop:
        try:
            return _run(argv, stop)
        except InputError as error:
            if current_rank():
                # Rank 0 meets the same error. If this rank failed first, torchrun would end rank 0 before it spoke.
                return 0
            typed = sys.argv[1:] if argv is None else argv
            console.say(f"error: {with_remedy(error, typed) if isinstance(error, ColumnFaults) else error}")
            return 2
        except OSError as error:
            console.say(f"error: {error}. Check the disk's space and the permissions of output_dir.")
            return 1


def _run(argv: Sequence[str] | None, stop: StopSignal) -> int:
    arguments = parse_arguments(argv)
    composer = Composer(arguments.config_name, arguments.config_dir)
    overrides = [path_as_text(line) for line in arguments.overrides]
    if arguments.cfg:
        composer.parse(overrides)
        if not current_rank():
            print(OmegaConf.to_yaml(composer.values(composer.compose(overrides))), end="")
        return 0
    plan = make_plan(composer, overrides, multirun=arguments.multirun)
    agree_on_lineage(stop.came)
    if current_rank() and plan.search:
        return ranks.serve_jobs(plan.search.jobs(announced(stop.came)), stop)
    if current_rank():
        return ranks.serve_jobs([*profilings_of(plan.jobs), *plan.jobs], stop)
    try:
        plan = replace(plan, jobs=completed(plan.jobs, stop.came))
    except Interrupted:
        console.say("interrupted: A signal came before the run began.")
        return 128 + stop.number
    except RunError as error:
        console.say(f"failed: {error}")
        return 1

    needs_folder = any(job.output_dir is None for job in plan.jobs)
    with dated(OUTPUTS, launch_id()) if needs_folder else nullcontext(OUTPUTS) as default_dir:
        if plan.search:
            plan, outcomes = _search(plan, plan.search, default_dir, stop)
        else:
            _check_all(plan.jobs, default_dir, stop.came)
            if plan.launcher_overrides is None:
                outcomes = _run_in_turn(plan.jobs, default_dir, stop)
            else:
                outcomes = launch(composer, plan.launcher_overrides, plan.jobs, default_dir, stop)
    code = _exit_code(plan, outcomes, stop)  # first: torchrun signals rank 0 once another rank has failed
    if not outcomes:
        console.say("interrupted: A signal came before the run began.")
    elif plan.is_sweep:
        _summarise_sweep(plan.jobs, outcomes)
    else:
        print(console.summary(outcomes[0].record, outcomes[0].folder))
    return code


def _check_all(jobs: Sequence[Job], default_dir: Path, stopped: Callable[[], bool]) -> None:
    try:
        for job in jobs:
            job.check()
            if job.name:
                check_summary(job.output_dir or default_dir)
            await_earlier_attempt(job.request(default_dir), stopped)
        found = [earlier_work(job.request(default_dir)) is not None for job in jobs]
        # A sweep that was cut short has jobs that never began, so one with earlier work is enough.
        if not any(found) and any(job.config["resume"] is True for job in jobs):
            place = f"{jobs[0].output_dir} holds no checkpoint" if jobs[0].output_dir else "output_dir is not set"
            raise InputError(f"resume=true, but {place}. Name an earlier run's folder, or leave resume out.")
    except InputError:
        ranks.release(jobs)
        raise


def _run_in_turn(jobs: Sequence[Job], default_dir: Path, stop: StopSignal) -> list[Outcome]:
    outcomes = []
    for job in jobs:
        if stop.came():
            break
        try:
            outcomes.append(_run_job(job, default_dir, stop, len(jobs)))
        except InputError:
            ranks.release(jobs[job.number + 1 :])
            raise
        if _ends_sweep(outcomes[-1]):
            break
    return outcomes


def _run_job(job: Job, default_dir: Path, stop: StopSignal, count: int | None) -> Outcome:
    """Tells the user and the other ranks how it ended. `count` is that of all jobs, if it is known."""
    try:
        outcome = execute(job, default_dir, stop.came)
    except InputError:
        tell_ranks(job.number, failed=False)
        raise
    status, of_all = outcome.record.status, f"/{count}" if count else ""
    if job.name:
        console.say(f"[{job.number + 1}{of_all}] {job.name}: {status}")
    tell_ranks(job.number, failed=status in ("failed", "interrupted") or (status == "diverged" and count == 1))
    return outcome


def _ends_sweep(outcome: Outcome) -> bool:
    """Under torchrun a rank may be gone after a failure, and the next job would wait for it."""
    return outcome.record.status == "failed" and current_rank() is not None


def _search(plan: Plan, search: Search, default_dir: Path, stop: StopSignal) -> tuple[Plan, list[Outcome]]:
    """Returns the plan of the jobs that were picked."""
    jobs, outcomes, home = list[Job](), list[Outcome](), plan.jobs[0].output_dir or default_dir

    def attempt(job: Job) -> Outcome | None:
        if stop.came():
            return None
        job.check()
        jobs.append(job)
        announce(job.number, job.variant.overrides)
        outcomes.append(outcome := _run_job(job, default_dir, stop, None))
        return None if _ends_sweep(outcome) else outcome

    try:
        check_summary(home)
        search.run(attempt, home)
    finally:
        announce(len(jobs), None)
    return replace(plan, jobs=jobs), outcomes


def _summarise_sweep(jobs: Sequence[Job], outcomes: Sequence[Outcome]) -> None:
    swept = {job.name: job.variant.swept for job in jobs}
    homes = {outcome.name: outcome.folder.parent for outcome in outcomes}
    entries = ranked([Entry(outcome.name, swept[outcome.name], outcome.record) for outcome in outcomes])
    print(console.sweep_table(entries), flush=True)
    if score := ranking_score(entries):
        print(f"The jobs fit different models, so they are ranked by their held-out {score}.")
    drawn = False
    folders = dict.fromkeys(homes.values())  # several if output_dir itself is swept
    for folder in folders:
        own = [entry for entry in entries if homes[entry.name] == folder]
        folder.mkdir(parents=True, exist_ok=True)
        write_summary(folder / TABLE, own)
        for plot in (PLOT, CURVES):  # an earlier sweep's would not match the table
            (folder / plot).unlink(missing_ok=True)
        if can_plot():
            plot_summary(folder / PLOT, own)
            histories = {entry.name: read_history(folder / entry.name / HISTORY) for entry in own}
            drawn |= plot_history(folder / CURVES, own, histories)
    files = f"{TABLE}{f', {CURVES}' * drawn} and {PLOT}" if can_plot() else TABLE
    print(printable(f"{len(outcomes)} of {len(jobs)} jobs are in {', '.join(map(str, folders))}, with {files}"))
    if not can_plot():
        console.say(NO_PLOTS)


def _exit_code(plan: Plan, outcomes: Sequence[Outcome], stop: StopSignal) -> int:
    statuses = {outcome.record.status for outcome in outcomes}
    if stop.came() and ("interrupted" in statuses or len(outcomes) < len(plan.jobs) or plan.search):
        return 128 + stop.number
    # To find where a setting diverges is a result of a sweep, unless it is the only result.
    return int(bool(statuses & {"failed", "interrupted"}) or statuses == {"diverged"})
