"""Metadata routing in the classes that cross-validate."""

import numpy as np
import pytest
from sklearn import config_context
from sklearn.metrics import get_scorer, make_scorer
from sklearn.model_selection import GroupKFold, cross_validate

from tests.fitting import classification
from torch_adadmm import ElasticNetCV, LassoCV, LogisticRegressionCV

X, Y = classification()
GROUPS, WEIGHTS = np.arange(len(Y)) % 6, np.random.default_rng(0).uniform(size=len(Y))


@pytest.fixture(autouse=True)
def routing():
    with config_context(enable_metadata_routing=True):
        yield


@pytest.mark.parametrize("model", [LassoCV(alphas=2), ElasticNetCV(alphas=2), LogisticRegressionCV(Cs=[1])])
@pytest.mark.parametrize("name", ["groups", "site"])
def test_an_inner_splitter_gets_its_groups(model, name):
    seen = []

    class Watched(GroupKFold):
        def split(self, X, y=None, groups=None):
            seen.append(groups.tolist())
            return super().split(X, y, groups)

    model.set_params(cv=Watched(2).set_split_request(groups=name))
    cross_validate(model, X, Y, cv=[(np.arange(10, len(Y)), np.arange(10))], params={name: GROUPS})
    assert seen == [GROUPS[10:].tolist()]


def test_a_scorer_gets_the_weights_unless_it_declines():
    def scores(scoring):
        return LogisticRegressionCV(Cs=[1], cv=2, scoring=scoring).fit(X, Y, WEIGHTS).scores_[Y.max()]

    asks, declines = (get_scorer("neg_log_loss").set_score_request(sample_weight=wish) for wish in (True, False))
    assert scores("neg_log_loss") == pytest.approx(scores(asks)) and scores(asks) != pytest.approx(scores(declines))


def test_a_scorer_gets_the_held_out_part_of_its_own_metadata():
    scorer = make_scorer(lambda y, predicted, cost: cost.sum()).set_score_request(cost=True)
    model = LogisticRegressionCV(Cs=[1], cv=GroupKFold(2), scoring=scorer).fit(X, Y, groups=GROUPS, cost=WEIGHTS)
    expected = [WEIGHTS[test].sum() for _, test in GroupKFold(2).split(X, groups=GROUPS)]
    assert model.scores_[Y.max()].ravel() == pytest.approx(expected)
    assert model.score(X, Y, cost=WEIGHTS) == pytest.approx(WEIGHTS.sum())
    with pytest.raises(TypeError, match="price"):
        model.fit(X, Y, groups=GROUPS, price=WEIGHTS)


def test_requests_on_the_estimator_itself_hold_too():
    model = LogisticRegressionCV(Cs=[1], cv=GroupKFold(2))
    model.set_fit_request(groups=True, sample_weight=True).set_score_request(sample_weight=True)
    rows = np.arange(len(Y))
    found = cross_validate(model, X, Y, cv=[(rows, rows)], params={"groups": GROUPS, "sample_weight": WEIGHTS})
    assert found["test_score"] == pytest.approx([model.fit(X, Y, WEIGHTS, GROUPS).score(X, Y, WEIGHTS)])
