"""Which phases a fit of Newton's method passes through."""

from itertools import groupby

import pytest

from tests.fitting import classification, fit, regression
from tests.methods.newton.recorded import one_hot
from torch_adadmm.methods.newton.newton import Newton

CASES = {
    "a wide ridge needs only planes": (one_hot, {"loss": "logistic", "l1_ratio": 0.0, "alpha": 1e-3}, ["Approximate"]),
    "free columns need a proof": (classification, {"loss": "logistic", "alpha": 0.0}, ["Approximate", "Exact"]),
    "a kink needs a barrier": (classification, {"loss": "hinge", "l1_ratio": 0.0}, ["Barrier"]),
    "and with free columns a proof": (classification, {"loss": "hinge", "alpha": 0.0}, ["Barrier", "Exact"]),
    "flat rows block exact steps": (
        regression,
        {"loss": "huber", "huber_delta": 1e-4, "alpha": 0.0},
        ["Approximate", "Exact", "Barrier"],
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_a_fit_passes_through_the_phases_that_its_problem_calls_for(name, monkeypatch):
    (make, options, expected), seen, advance = CASES[name], [], Newton.advance

    def noting(newton):
        seen.append(type(newton._phase).__name__.removesuffix("Steps"))
        advance(newton)

    monkeypatch.setattr(Newton, "advance", noting)
    assert fit(*make(), method="newton", **options).report.status == "converged"
    assert [phase for phase, _ in groupby(seen)] == expected
