import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from tests.transport.puppets import OPTIONS, Order, ask_all, eventually, puppet
from torch_adadmm.transport.distributed import ranks
from torch_adadmm.transport.distributed.torchrun import TorchrunTransport, serve
from torch_adadmm.transport.environment import current_rank, world_size
from torch_adadmm.transport.wire.codec import Codec
from torch_adadmm.transport.wire.link import LinkError
from torch_adadmm.transport.wire.options import LinkOptions


def test_one_set_of_ranks_runs_a_sweep():
    torchrun = [sys.executable, "-m", "torch.distributed.run", "--standalone", "--nproc-per-node=3"]
    command = [*torchrun, "-m", "tests.transport.sweep_ranks"]
    with subprocess.Popen(command, cwd=Path(__file__).parents[2], stdout=subprocess.PIPE, text=True) as agent:
        try:
            output, _ = agent.communicate(timeout=200)
        finally:
            agent.terminate()  # unlike SIGKILL, this lets torchrun end its ranks
    assert agent.returncode == 0
    assert json.loads(output.splitlines()[-1]) == {
        "world": 3,
        "ranks": ["1", "2"],
        "listening": ["127.0.0.1"],
        "failures": ["it raised ValueError: boom"] * 2,
        "echoes": ["last"] * 2,
    }


def test_a_plain_process_has_no_rank(monkeypatch):
    monkeypatch.setenv("RANK", "3")  # other software sets this too
    assert (current_rank(), world_size()) == (None, 1)
    with pytest.raises(RuntimeError, match="Only the ranks above 0"):
        serve(puppet, OPTIONS, 0, 0)


@pytest.mark.usefixtures("two_nodes")
def test_a_restarted_job_is_not_misled_by_the_keys_of_the_attempt_before():
    with ThreadPoolExecutor(1) as pool:
        for attempt in range(3):
            transport = TorchrunTransport(OPTIONS, job=0)
            assert transport.receive(0.05) == []  # the master alone, with the old keys
            served = pool.submit(serve, puppet, OPTIONS, job=0, worker=0)
            try:
                assert ask_all(transport, Order(value=attempt))[0].value == attempt
            finally:
                transport.close()
            assert served.result(20) is None


@pytest.mark.usefixtures("two_nodes")
def test_a_busy_rank_exits_when_the_master_dies(tmp_path):
    imports = "from tests.transport.puppets import *; from torch_adadmm.transport.distributed.torchrun import *; "
    warm = "from torch_adadmm.run.launch import warm_up; warm_up(); "
    lead = f"hub = TorchrunTransport(OPTIONS, 0); hub.send(0, Order('block', '{tmp_path}/busy')); hub.receive(200)"
    options = {"cwd": Path(__file__).parents[2], "stderr": subprocess.PIPE, "text": True}
    with (
        subprocess.Popen([sys.executable, "-c", imports + lead], **options) as master,
        subprocess.Popen([sys.executable, "-c", warm + imports + "serve(puppet, OPTIONS, 0, 0)"], **options) as rank,
    ):
        try:
            assert eventually((tmp_path / "busy").exists, 100)
            master.kill()
            assert "Worker 0 lost the master" in rank.communicate(timeout=60)[1]
            assert rank.returncode == 1
        finally:
            master.kill()
            rank.kill()


@pytest.fixture
def pair(two_nodes):
    """Rank 0 and rank 1 of a script, after their first call."""
    options = LinkOptions(Codec(ranks.WIRE_TYPES), timeout=2)
    leader = ranks.Leader(options)
    follower = ranks.Follower(1, options)
    with ThreadPoolExecutor(1) as pool:
        theirs = pool.submit(follower.exchange, "one", None)
        assert (leader.exchange("zero", lambda values: values[::-1]), theirs.result(20)) == ("one", "zero")
    yield leader, follower
    leader.hub.close()
    follower.fail(None)


def test_a_rank_that_does_not_make_the_call_is_named_on_both(pair):
    leader, follower = pair
    with pytest.raises(ranks.Failure, match="Rank 1 did not make this call within 2 seconds") as raised:
        leader.exchange(None, list, opening=True)
    leader.fail(raised.value)
    with pytest.raises(LinkError):
        follower.exchange(None, None, opening=True)
    assert str(follower.fail(None)) == str(raised.value)


def test_rank_0_is_missed_when_it_does_not_call(pair):
    with pytest.raises(ranks.Failure, match="Rank 0 did not make this call"):
        pair[1].exchange(None, None, opening=True)


def test_rank_0_is_missed_at_once_when_it_has_ended(pair):
    leader, follower = pair
    leader.hub.close()
    with pytest.raises(LinkError):
        follower.exchange(None, None)
    assert str(follower.fail(None)) == "Rank 0 has ended without this call."
