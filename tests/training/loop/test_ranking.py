import numpy as np
import pytest

from tnkf_stream.estimators.forecast import ClassForecast
from tnkf_stream.training.loop import ranking

roc_auc_score = pytest.importorskip("sklearn.metrics").roc_auc_score


def ranked(chance, labels, weights=None):
    scores = ranking.RankedScores()
    for rows in np.array_split(np.arange(len(chance)), 7):
        both = np.column_stack([1 - chance[rows], chance[rows]])
        forecast = ClassForecast((False, True), both.argmax(axis=1), both, both, both)
        scores.add(forecast, labels[rows].tolist(), None if weights is None else weights[rows])
    return scores


@pytest.mark.parametrize("digits", [0, 1, 12])
@pytest.mark.parametrize("weighted", [False, True])
def test_the_auc_is_scikit_learns_with_ties_and_weights(digits, weighted):
    chance, draw, weights = np.random.default_rng(0).random((3, 2000))
    labels, chance, weights = draw < chance, chance.round(digits), weights if weighted else None
    expected = roc_auc_score(labels, chance, sample_weight=weights)
    assert ranked(chance, labels, weights).auc() == pytest.approx(expected, abs=1e-12)


def test_many_scores_take_bounded_memory_also_for_a_rare_class():
    random = np.random.default_rng(1)
    chance = np.exp(random.normal(-7, 1, 300_000))
    labels = random.random(len(chance)) < chance
    scores = ranked(chance, labels)
    assert len(scores._scores) <= ranking.MAX_SCORES
    assert scores.auc() == pytest.approx(roc_auc_score(labels, chance), abs=1e-5)


def test_one_class_has_no_auc():
    assert ranked(np.linspace(0, 1, 14), np.ones(14, dtype=bool)).auc() is None
