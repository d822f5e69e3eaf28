"""Threads, assigned settings and clones."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from river.proba import Gaussian

from tests.grid.streams import as_row, friedman, rms
from tnkf_stream import DualTNKFRegressor, TNKFError, TNKFRegressor

INPUTS, TRUTH, Y = friedman(1200)


def trained(n_rows=600):
    model = TNKFRegressor()
    model.learn_many(INPUTS[:n_rows], Y[:n_rows])
    return model


def test_threads_may_learn_and_predict_at_once():
    model = TNKFRegressor()

    def work(part):
        for row in range(part, len(Y), 3):
            model.learn_one(as_row(INPUTS[row]), Y[row])
            assert np.isfinite(model.predict_many(INPUTS[:3])).all()

    with ThreadPoolExecutor(3) as pool:
        list(pool.map(work, range(3)))
    assert model.n_rows == len(Y)
    assert rms(model.predict_many(INPUTS) - TRUTH) < 0.5


@pytest.mark.parametrize(
    "change",
    [{"forgetting": 0.9}, {"forgetting": 0.9995}, {"n_neighbors": 0}, {"noise_variance": 9.0}],
)
def test_a_safe_setting_applies_at_once_and_as_after_a_pickle(change):
    changed, unchanged = trained(), trained()
    changed.mutate(change)
    restored = pickle.loads(pickle.dumps(changed))
    for model in (changed, unchanged, restored):
        model.learn_many(INPUTS[600:], Y[600:])
    x = as_row(INPUTS[0])
    assert restored.predict_one(x) == changed.predict_one(x) != unchanged.predict_one(x)


def test_another_setting_is_ignored_for_good_with_a_warning():
    dual = DualTNKFRegressor()
    dual.learn_many(INPUTS[:64], Y[:64])
    for model, name in ((trained(40), "rank"), (dual, "gamma")):
        before = getattr(model, name)
        with pytest.warns(UserWarning, match=name):
            setattr(model, name, 3)
        assert getattr(model, name) == getattr(pickle.loads(pickle.dumps(model)), name) == before


def test_any_setting_applies_before_the_first_row_and_a_bad_one_never():
    model = TNKFRegressor()
    model.rank = 3
    with pytest.raises(TNKFError, match="forgetting"):
        model.forgetting = 2
    assert (model._model.running.layout.rank, model.forgetting) == (3, "auto")


def test_a_clone_with_attributes_has_learned_the_same():
    model, x = trained(), as_row(INPUTS[0])
    twin = model.clone({"forgetting": 0.999}, include_attributes=True)
    assert (twin.predict_one(x), twin.forgetting) == (model.predict_one(x), 0.999)
    assert model.clone().n_rows == 0


def test_a_gaussian_can_be_made_without_rivers_private_way(monkeypatch):
    model, x = trained(40), as_row(INPUTS[0])
    exact = model.predict_dist_one(x)
    monkeypatch.delattr(Gaussian, "_from_state")
    public = model.predict_dist_one(x)
    assert (public.mu, public.sigma) == pytest.approx((exact.mu, exact.sigma))
