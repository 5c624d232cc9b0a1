import numpy as np
import pytest

from tests.admm.recorded import CASES, RECORD, iterates


@pytest.mark.parametrize("name", CASES)
def test_the_iterates_are_those_on_record(name):
    with np.load(RECORD) as record:
        np.testing.assert_allclose(iterates(name), record[name], rtol=0, atol=1e-10)
