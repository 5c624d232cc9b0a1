"""The pytest plugin of scripts/sklearn-tests: `sklearn.linear_model` hands out our classes in place of its own."""

import pytest
from sklearn import linear_model

import torch_adadmm

NAMESAKES = sorted(set(torch_adadmm.__all__) & set(linear_model.__all__))


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addoption("--keep", action="append", default=[], choices=NAMESAKES, help="a class that is not swapped")


def pytest_configure(config: pytest.Config) -> None:
    """This comes before the tests are imported, and so before they bind the names."""
    for name in set(NAMESAKES) - set(config.getoption("keep")):
        setattr(linear_model, name, getattr(torch_adadmm, name))
