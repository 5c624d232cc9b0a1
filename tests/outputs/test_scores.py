from types import SimpleNamespace

from torch_adadmm.outputs.scores import TIME_SHARE, HeldOutScores


def test_slow_scoring_takes_a_small_share_of_the_time():
    spent = {"solving": 0, "scoring": 0}

    def score(coef, intercept):
        spent["scoring"] += 3
        return {"loss": 1.0}

    scores = HeldOutScores(SimpleNamespace(rows=1, fingerprint="", score=score), lambda: sum(spent.values()))
    for iteration in range(1, 1000):
        spent["solving"] += 1
        scores.certified()
        scores.stepped(SimpleNamespace(iteration=iteration, model=lambda: (0, 0)))
    assert TIME_SHARE / 2 < spent["scoring"] / sum(spent.values()) < 1.1 * TIME_SHARE
