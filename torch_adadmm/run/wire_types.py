"""All that may travel between the master and a worker. A codec builds no other class."""

from torch_adadmm import data
from torch_adadmm.curvature.metrics import METRICS
from torch_adadmm.curvature.metrics.base import Sum
from torch_adadmm.losses import Targets
from torch_adadmm.methods.admm import messages
from torch_adadmm.objectives.base import Plane, Share
from torch_adadmm.objectives.moments import Moments
from torch_adadmm.objectives.scaling import Scaling
from torch_adadmm.objectives.state import STATE_TYPES
from torch_adadmm.oracle import requests as oracle_requests
from torch_adadmm.oracle import row_requests, targets
from torch_adadmm.run import replies, requests
from torch_adadmm.run.result import WorkerReport
from torch_adadmm.team import poll

WIRE_TYPES = (
    *requests.WIRE_TYPES,
    *oracle_requests.WIRE_TYPES,
    *row_requests.WIRE_TYPES,
    *targets.WIRE_TYPES,
    *messages.WIRE_TYPES,
    *replies.WIRE_TYPES,
    *data.WIRE_TYPES,
    *poll.WIRE_TYPES,
    *STATE_TYPES,
    *(WorkerReport, Scaling, Moments, Targets, Plane, Share, Sum, *METRICS.values()),
)
