import numpy as np
import pytest

from tests.methods.newton.recorded import CASES, RECORD, iterates

# Two processors round differently. Single precision and nearly singular Hessians magnify that.
SENSITIVE = {"lbfgs": 1e-4, "softmax": 1e-5, "working_set": 1e-6, "barrier_hinge": 1e-6, "barrier_quantile": 1e-6}


@pytest.mark.parametrize("name", CASES)
def test_the_iterates_of_newtons_method_are_those_on_record(name):
    with np.load(RECORD) as record:
        np.testing.assert_allclose(iterates(name), record[name], rtol=0, atol=SENSITIVE.get(name, 1e-8))
