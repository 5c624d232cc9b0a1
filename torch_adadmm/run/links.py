"""What the first round trips have shown of the links to the workers, and whether that makes ADMM the quicker method."""

from torch_adadmm.methods.task import Task
from torch_adadmm.run.requests import Pose
from torch_adadmm.team.timings import Timings

DISTANT = 100  # times the posing of a problem. With quicker round trips, ADMM's passes cost what its rounds save.
TRANSFER = 0.03  # of a round trip, that a vector may take to travel. ADMM sends several times Newton's bytes.
STIFF = 1000  # a class's summed curvature over the ridge. With less, Newton's method takes few steps.


def latency_in_passes(timings: Timings) -> float:
    """Posing a problem takes most of a pass."""
    one_pass = timings.computing(Pose)
    return timings.latency() / one_pass if one_pass else 0.0


def favour_admm(timings: Timings, task: Task) -> bool:
    """It reliably saves round trips only on a ridge softmax that is too large for a matrix."""
    one_pass, latencies = timings.computing(Pose), timings.latencies()
    if not (one_pass and _is_stiff_softmax(task)) or timings.slow():
        return False
    least = min(latencies.values())
    return least >= DISTANT * one_pass and latencies[Pose] <= (1 + TRANSFER) * least


def _is_stiff_softmax(task: Task) -> bool:
    """Along a path each start is near its answer, so it must be a solve on its own."""
    shape, known = task.shape, task.curvature
    if not (shape and task.readout.as_model and task.penalty.is_ridge and known.ridge):
        return False
    is_large = len(task.start) > max(shape.max_matrix, shape.columns + 1)
    return is_large and float(known.typical[: shape.columns].sum()) >= STIFF * known.ridge
