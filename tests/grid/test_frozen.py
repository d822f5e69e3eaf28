"""The running mean that a table's lasting model builds on."""

import numpy as np
import pytest

from tests.grid.streams import friedman
from tnkf_stream import TNKFClassifier, TNKFRegressor
from tnkf_stream.grid.filter.layout import LEVEL
from tnkf_stream.grid.filter.state import WEIGHTS
from tnkf_stream.grid.inputs.lookup import pack
from tnkf_stream.grid.inputs.scale import measure
from tnkf_stream.grid.running.frozen import means_at


@pytest.mark.parametrize("classifies", [False, True])
def test_it_is_the_trains_mean_in_any_units_and_with_either_sign(classifies):
    inputs, _, y = friedman(700)
    # A third class that comes after the last rebuild leaves the second a mirror of the first.
    labels = np.where(np.arange(700) < 600, y > 14, (y > 12).astype(int) + (y > 17))
    model = (TNKFClassifier if classifies else TNKFRegressor)()
    model.learn_many(inputs, labels if classifies else y)
    running = model._model.running
    frozen, rows = running.frozen().in_units_of(running.scale / 4), running.latest_rows(50)
    for train in running.trains:
        train.vectors[WEIGHTS, LEVEL] = 0
    assert any(train.status["sign"] < 0 for train in running.trains) == classifies
    means, _ = means_at(pack(frozen.bases), frozen.layout, frozen.weights, rows)
    expected = running.filter.predict(running.context(), rows)["mean"]
    np.testing.assert_allclose(means, 4 * expected, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("is_series", [False, True])
def test_only_a_steady_table_builds_on_it(is_series):
    inputs, _, y = friedman(3000)
    level = np.cumsum(np.random.default_rng(0).normal(size=3000))
    model = TNKFRegressor()
    model.learn_many(inputs, y + is_series * level)
    lasting, running = model._model.lasting, model._model.running
    shares_layout = (
        lasting.fitted.predictor.layout.blocks.tolist() == running.layout.blocks.tolist()
    )
    assert shares_layout != is_series


@pytest.mark.parametrize("seed", range(20))
def test_a_columns_scale_is_that_of_its_definition(seed):
    rng = np.random.default_rng(seed)
    values = (rng.standard_cauchy(rng.integers(5, 300)) * 3).round(seed % 3)
    centre = np.sort(values)[len(values) // 2]
    apart = np.sort(abs(values - centre)[values != centre])
    tame = values[abs(values - centre) <= 30 * apart[int(0.9 * (len(apart) - 1))]]
    assert measure(values) == pytest.approx((centre, tame.std(), tame.min(), tame.max()))
