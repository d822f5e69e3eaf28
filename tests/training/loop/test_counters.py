import numpy as np
import pytest

from tnkf_stream.estimators.forecast import NumberForecast
from tnkf_stream.training.loop.counters import UNFELT_ROWS
from tnkf_stream.training.loop.metrics import Metrics


def score(metrics, errors, deviation=1.0):
    zeros = np.zeros(len(errors))
    metrics.update(NumberForecast(zeros, zeros + deviation**2), np.array(errors, dtype=float))
    return metrics


def gains_of_later_rows(metrics):
    before, after = metrics.totals(), score(metrics, [2] * 10).totals()
    return [after[name] - before[name] for name in ("squared_error", "absolute_error")]


@pytest.mark.parametrize("wild", [2**32, -1e300])
def test_a_wild_target_shows_and_leaves_room_for_later_errors(wild):
    metrics = score(Metrics("regression"), [1, wild])
    assert metrics.totals()["squared_error"] > 1e6
    assert gains_of_later_rows(Metrics("regression", metrics.state())) == [40, 20]


def test_sums_that_no_longer_feel_a_row_start_again_whatever_the_batches():
    whole, split = (score(Metrics("regression"), [1e15], deviation=1e15) for _ in range(2))
    score(whole, [1] * (UNFELT_ROWS + 7))
    for size in (UNFELT_ROWS - 1, 3, 5):
        score(split, [1] * size)
    assert whole.totals() == split.totals()
    assert whole.totals()["squared_error"] == 7


def test_exact_answers_start_nothing_again():
    assert score(Metrics("regression"), [3] + [0] * 2 * UNFELT_ROWS).totals()["squared_error"] == 9


def test_the_frozen_sums_of_an_older_release_recover():
    state = score(Metrics("regression"), [1e200]).state()
    del state["counters"]
    assert gains_of_later_rows(score(Metrics("regression", state), [1] * UNFELT_ROWS)) == [40, 20]
