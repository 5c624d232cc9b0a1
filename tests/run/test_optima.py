"""Public data sets, against optima that were found independently."""

import pytest

from tests.fitting import settings_for
from tests.reference import optimum, public_file
from torch_adadmm.data import Source
from torch_adadmm.problems.train import train
from torch_adadmm.run.observer import Observer

ROUNDING = 1e-11  # the optima have 12 digits
ENTRIES = "a9a/logistic a9a/lasso w8a/logistic mushrooms/logistic heart_scale/logistic heart_scale/elastic_net"
ENTRIES += " abalone/lasso cpusmall/lasso wine/lasso wine/elastic_net"
ENTRIES += " small_train/logistic colon/logistic colon/lasso dna/multinomial"


def solve(name, workers, admm=None, **options):
    entry = optimum(name)
    options.setdefault("loss", {"lasso": "squared", "svm": "squared_hinge"}.get(entry["problem"], entry["problem"]))
    source = Source(str(public_file(entry["file"])), entry["problem"] != "lasso", 0 if "colon" in name else None)
    settings = settings_for(workers, admm, alpha=entry["alpha"], l1_ratio=entry["l1_ratio"], **options)
    report = train(source, settings, Observer()).report
    assert report.status == "converged"
    return report, report.objective / entry["objective"] - 1


@pytest.mark.parametrize("name", ENTRIES.split())
def test_default_settings_reach_the_optimum(name):
    report, error = solve(name, 3, {"tol": 1e-7})
    slack = 1e-8 if "dna" in name else ROUNDING  # that optimum has fewer digits
    assert -slack <= error <= report.gap + slack
    assert report.gap <= 1e-7


def test_a9a_is_certified_in_few_rounds():
    report, _ = solve("a9a/logistic", 8, {"tau": 1})
    assert report.rounds <= 35


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a9a/svm", {}),
        ("heart_scale/svm", {}),
        ("heart_scale/hinge", {"loss": "hinge"}),
        ("colon/logistic", {"split": "features"}),
        ("colon/lasso", {"split": "features"}),
    ],
)
def test_svms_and_the_feature_split_reach_the_optimum_on_processes(name, options):
    assert abs(solve(name, 2, transport="processes", **options)[1]) <= 1e-4
