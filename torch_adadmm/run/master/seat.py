"""Where the master computes."""

import torch

from torch_adadmm.linalg.moving import HOST
from torch_adadmm.run.master.cluster import Cluster
from torch_adadmm.run.settings import Settings
from torch_adadmm.transport.devices import worker_device

WORTH_A_GPU = 500  # variables. With fewer, a launch takes longer than the host's whole operation.
WORTH_A_CONTEXT = 2000  # where the master has a process of its own, and would start CUDA only for this


def seat_for(cluster: Cluster, settings: Settings, variables: int) -> torch.device:
    """A GPU of its own process or node, if the workers are on GPUs and the model is large enough to gain."""
    devices = [torch.device(report.device) for report in cluster.reports]
    if variables < WORTH_A_GPU or HOST in devices:
        return HOST
    if settings.transport != "processes":
        return devices[0]
    if settings.backend == "nccl":  # its payloads arrive there
        return worker_device(settings.device, -1, settings.backend)
    return worker_device(settings.device, 0, settings.backend) if variables >= WORTH_A_CONTEXT else HOST
