import pytest

from torch_adadmm.cli.compose import Composer
from torch_adadmm.cli.plan import make_plan
from torch_adadmm.experiments.history import History


@pytest.fixture
def run():
    def run(line, observer=None):
        (job,) = make_plan(Composer(), line.split(), multirun=False).jobs
        observer = observer or History()
        return job.train(observer).report, observer

    return run
