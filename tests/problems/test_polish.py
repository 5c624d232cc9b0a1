from functools import partial

import pytest
import torch
from torch.nn.functional import softshrink

from torch_adadmm.certificates.certificate import PlaneCertifier
from torch_adadmm.methods.task import CurvatureHints, Readout, Task
from torch_adadmm.problems.custom import FunctionHost, polish
from torch_adadmm.problems.variables.variable import Variable
from torch_adadmm.run.observer import Observer
from torch_adadmm.run.requests import Load
from torch_adadmm.run.settings import AdmmSettings, Settings
from torch_adadmm.run.solve import running


@pytest.mark.parametrize("size", [3, 300])
def test_it_leaves_a_point_where_the_model_has_no_minimiser(size):
    """(x² − 1)² + 1.5·|x| is concave at 0.55, and has its local minimum at (√13 − 1)/4."""
    start = torch.full((size,), 0.55, dtype=torch.float64)
    variable = Variable(start)
    h = variable.penalty(lambda v, step: softshrink(v, 1.5 * step), lambda v: 1.5 * v.abs().sum())
    host = FunctionHost(partial(variable.objective, lambda x: (x.square() - 1).square().sum(), start), move=False)
    settings = Settings(1, admm=AdmmSettings(tol=1e-10), transport="simulated")
    task = Task(h, PlaneCertifier(h, start, convex=False), start, CurvatureHints(start), Readout(size))
    with running([host], settings, Observer()) as cluster:
        cluster.load(Load())
        found, _ = polish(cluster, task, settings, False, start, 1000)
    assert found.ending == "converged"
    torch.testing.assert_close(found.x, torch.full_like(start, (13**0.5 - 1) / 4), atol=1e-4, rtol=0)
