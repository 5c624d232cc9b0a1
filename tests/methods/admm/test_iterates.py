import numpy as np
import pytest

from tests.methods.admm.recorded import CASES, RECORD, iterates

# Their Hessians are nearly singular, which magnifies the difference in rounding between two processors.
SENSITIVE = {"softmax": 1e-7, "working_set": 1e-7}


@pytest.mark.parametrize("name", CASES)
def test_the_iterates_are_those_on_record(name):
    with np.load(RECORD) as record:
        np.testing.assert_allclose(iterates(name), record[name], rtol=0, atol=SENSITIVE.get(name, 1e-10))
