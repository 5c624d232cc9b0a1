"""What each rank runs in the torchrun test: a sweep whose jobs end in different ways."""

import json
import sys

from torch_adadmm.run.launch import warm_up
from torch_adadmm.transport.environment import current_rank, world_size


def main():
    rank = current_rank()
    assert "torch" not in sys.modules
    if rank:
        warm_up()
    import psutil

    from tests.transport.puppets import OPTIONS, Order, ask_all, puppet
    from torch_adadmm.transport.distributed.torchrun import TorchrunTransport, serve

    if rank:
        for job in range(4):
            serve(puppet, OPTIONS, job, rank - 1)
        return
    report = {"world": world_size()}
    TorchrunTransport(OPTIONS, 0).close()

    transport = TorchrunTransport(OPTIONS, 1)
    report["ranks"] = [answer.value[1] for answer in ask_all(transport, Order("surroundings", "RANK"))]
    ranks = [psutil.Process(), *(psutil.Process(answer.pid) for answer in ask_all(transport, Order()))]
    links = [link for process in ranks for link in process.net_connections() if link.status == psutil.CONN_LISTEN]
    report["listening"] = sorted({link.laddr.ip for link in links})
    transport.send(0, Order("sleep", 1000))
    transport.close()

    transport = TorchrunTransport(OPTIONS, 2)
    report["failures"] = [lost.reason.split(" (")[0] for lost in ask_all(transport, Order("raise", "boom"))]
    transport.close()

    transport = TorchrunTransport(OPTIONS, 3)
    report["echoes"] = [answer.value for answer in ask_all(transport, Order(value="last"))]
    transport.close()
    print(json.dumps(report))


if __name__ == "__main__":
    main()
