"""The log says which method runs, and only what that method has."""

import logging

import pytest

from tests.fitting import Recorder, fit, regression


def announced(caplog, **options):
    recorder = Recorder()
    with caplog.at_level(logging.INFO):
        fit(*regression(), observer=recorder, alpha=0.1, **options)
    (line,) = (message for message in caplog.messages if message.startswith("The method is"))
    return line, recorder.resolved


def test_newtons_method_is_named_and_has_no_rho(caplog):
    line, resolved = announced(caplog)
    assert line.startswith("The method is proximal Newton.") and "alpha=0.1" in line
    assert not any(key in line for key in ("rho", "gamma", "relaxation"))
    assert resolved["iteration"] == "single_steps"


@pytest.mark.parametrize(("admm", "rho"), [({"rho": 0.8}, "rho=0.8"), ({"tau": 4}, "rho=1")])
def test_admm_is_named_with_its_rho(caplog, admm, rho):
    line, resolved = announced(caplog, admm=admm)
    assert line.startswith("The method is ADMM.") and rho in line
    assert resolved["iteration"] == "local_solves"
