"""What a restarted attempt of a torchrun job makes of the earlier ones, without the processes."""

from contextlib import ExitStack

import torch.distributed as dist

from torch_adadmm.cli import lineage
from torch_adadmm.outputs.folder import RunFolder
from torch_adadmm.outputs.record import read_record

RUN = "data.path=line.csv problem.alpha=0.5 output_dir=run"


def test_a_new_agent_with_rank_0_learns_the_name_from_an_old_one(monkeypatch, here):
    place = {"WORLD_SIZE": 2, "GROUP_WORLD_SIZE": 2, "LOCAL_RANK": 0, "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": 0}
    for name, value in (place | {"TORCHELASTIC_RUN_ID": "none"}).items():
        monkeypatch.setenv(name, str(value))

    def attempt(*agents):
        """The agents take turns and do not wait, so the second goes twice: to offer, and to hear."""
        store, names = dist.HashStore(), {}
        monkeypatch.setattr("torch_adadmm.transport.distributed.rendezvous.open_store", lambda: store)
        for rank in (1, 0, 1):
            (here / agents[rank]).mkdir(exist_ok=True)
            monkeypatch.setenv("RANK", str(rank))
            monkeypatch.setenv("GROUP_RANK", str(rank))
            monkeypatch.setenv("TORCHELASTIC_ERROR_FILE", f"{here / agents[rank]}/attempt_0/0/error.json")
            lineage.agree_on_lineage(lambda: True)
            names[rank] = lineage.lineage()
        return set(names.values())

    first = attempt("a", "b")
    assert len(first) == 1
    assert attempt("c", "b") == attempt("d", "c") == first
    assert attempt("e", "f") != first


def test_a_restart_waits_for_the_folder_and_keeps_a_job_that_other_workers_finished(adadmm, here, monkeypatch):
    monkeypatch.setattr("torch_adadmm.cli.job.launch_id", lambda: "one")
    assert adadmm(f"{RUN} overwrite=true").code == 0
    with ExitStack() as earlier_rank:
        earlier_rank.enter_context(RunFolder(here / "run").held())
        monkeypatch.setattr("torch_adadmm.outputs.earlier.time.sleep", lambda _: earlier_rank.close())
        again = adadmm(f"{RUN} overwrite=true workers=3")
    assert again.code == 0 and "already holds this run" in again.err
    assert len(read_record(here / "run" / "result.json").workers) == 2


def test_numbered_files_do_not_resume_with_fewer_workers_and_a_glob_does(adadmm, here):
    for part, rows in enumerate(["1,2\n2,4\n", "3,6\n4,8\n"]):
        (here / f"part{part}.csv").write_text(f"x,y\n{rows}")
    assert adadmm(f"{RUN} data.path=part%d.csv").code == 0
    result = here / "run" / "result.json"
    result.write_text(result.read_text().replace('"converged"', '"interrupted"'))
    refused = adadmm(f"{RUN} data.path=part%d.csv workers=1")
    assert refused.code == 2 and "Write * in place of %d" in refused.err
    assert adadmm(f"{RUN} data.path=part*.csv workers=1").code == 0
    assert read_record(result).resumed_from is not None
