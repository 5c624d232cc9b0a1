"""scikit-learn's own checks, with none excused."""

import numpy as np
import pytest
from sklearn.datasets import load_iris
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from torch_adadmm import (
    ElasticNet,
    ElasticNetCV,
    Lasso,
    LassoCV,
    LinearSVC,
    LogisticRegression,
    LogisticRegressionCV,
    Ridge,
    SparseClassifier,
    SparsePCA,
    SparseRegressor,
)

ESTIMATORS = [
    Lasso(),
    ElasticNet(),
    LogisticRegression(),
    LinearSVC(),
    SparsePCA(1),  # every further component costs hundreds of iterations
    LassoCV(alphas=5, cv=3),
    LogisticRegressionCV(Cs=[0.1, 1], cv=3),
    Ridge(),
    ElasticNetCV(alphas=2, cv=2),
    SparseRegressor(),
    SparseClassifier(),
]


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.filterwarnings("error::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.filterwarnings("default")
@pytest.mark.parametrize("estimator", ESTIMATORS, ids=lambda estimator: type(estimator).__name__)
def test_check_estimator(estimator):
    results = check_estimator(estimator.set_params(tol=1e-10), on_fail=None)
    assert [(one["check_name"], one["exception"]) for one in results if one["status"] == "failed"] == []
    assert sum(one["status"] == "passed" for one in results) > 40


@pytest.mark.parametrize(
    ("last", "grid"),
    [
        (Lasso(), {"lasso__alpha": [100, 0.01]}),
        (ElasticNet(), {"elasticnet__alpha": [100, 0.01]}),
        (LogisticRegression(l1_ratio=1), {"logisticregression__C": [1e-4, 10]}),
        (LinearSVC(penalty="l1"), {"linearsvc__C": [1e-4, 10]}),
    ],
)
def test_in_a_pipeline_and_a_grid_search(last, grid):
    x, y = load_iris(return_X_y=True)
    order = (7 * np.arange(150)) % 150
    search = GridSearchCV(make_pipeline(StandardScaler(), SparsePCA(3), last), grid, cv=2).fit(x[order], y[order])
    assert search.best_index_ == 1 and search.best_score_ > 0.85
