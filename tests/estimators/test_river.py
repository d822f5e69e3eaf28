import pytest
from river import checks, compose, preprocessing

from tnkf_stream import TNKFClassifier, TNKFRegressor


@pytest.mark.parametrize("kind", [TNKFRegressor, TNKFClassifier])
def test_passes_every_river_check(kind):
    assert not kind()._unit_test_skips()
    checks.check_estimator(kind())


def test_a_variance_gets_through_a_pipeline():
    model = TNKFRegressor()
    pipeline = compose.Discard("id") | preprocessing.MinMaxScaler() | model
    for i in range(100):
        pipeline.learn_one({"id": i, "x": i * 37 % 11}, 3.0 * (i * 37 % 11))
    answer = pipeline.predict_one({"id": 0, "x": 5}, with_dist=True)
    direct = model.predict_dist_one({"x": 0.5})
    assert (answer.mu, answer.sigma) == (direct.mu, direct.sigma)
    assert answer.mu == pytest.approx(15, abs=0.5)
    assert answer.sigma > 0
