"""Distances, quantiles and weights over HTTP."""

import math

import numpy as np
import pyarrow as pa
import pytest

from tests.service.support import arrow, examples, training
from tests.support import regression_table, stored, wandering_table
from tnkf_stream import TNKFRegressor
from tnkf_stream.estimators.forecast import NumberForecast
from tnkf_stream.features.table import GIVEN_MEAN, Table
from tnkf_stream.service.bodies import ARROW
from tnkf_stream.sources.rows.batch import Batch
from tnkf_stream.sources.sockets.inbox import PendingBatch
from tnkf_stream.store.codec import encode
from tnkf_stream.training.live.entries import from_entry, given_state, to_batch, to_entry

QUERY = {"features": {"x": 0.5}}


@pytest.fixture
def twins(server):
    """A server and an estimator that have learned the same rows."""
    table, model = wandering_table(), TNKFRegressor()
    server.post("/learn", examples(table))
    server.post("/snapshot")
    model.learn_many(table.select(["x"]), table["y"])
    return server, model


def test_ahead_is_given_for_all_rows_or_for_each(twins, monkeypatch):
    monkeypatch.setattr("tnkf_stream.service.predicting.BATCH_ROWS", 2)
    server, model = twins
    near, mid, far = (
        model.predict_dist_one({"x": 0.5}, ahead=each).mu for each in (1, 48, math.inf)
    )
    assert len({near, mid, far}) == 3

    def answers(route, body):
        return [each["prediction"] for each in server.post(route, body)]

    assert answers("/predict", [QUERY]) == [near]
    assert answers("/predict?ahead=far", [QUERY]) == [far]
    assert answers("/predict?ahead=48,1,far", [QUERY] * 3) == [mid, near, far]
    assert answers("/predict", [QUERY | {"ahead": "far"}, QUERY]) == [far, near]
    assert answers("/predict?ahead=far", [QUERY | {"ahead": 48}, QUERY]) == [mid, far]
    body = arrow(pa.table({"x": [0.5, 0.5]}))
    reply = server.http.post("/predict?ahead=far,48", content=body, headers={"content-type": ARROW})
    assert [each["prediction"] for each in reply.json()] == [far, mid]
    assert "2 values for 3 rows" in server.refusal("/predict?ahead=1,2", [QUERY] * 3)
    assert "ahead" in server.refusal("/predict", QUERY | {"ahead": -1})
    assert server.status()["horizons"][-1]["ahead"] is None


def test_quantiles_and_the_models_variance_come_on_request(twins):
    server, model = twins
    assert not {"quantiles", "model_variance"} & server.post("/predict", QUERY).keys()
    answer = server.post("/predict?quantiles=0.1,0.9&model_variance=true", QUERY)
    forecast = model._predict_table(Table.from_rows([QUERY["features"]]))
    assert answer["quantiles"] == {str(p): forecast.quantile(p)[0] for p in (0.1, 0.9)}
    assert answer["model_variance"] == forecast.model_variance[0]
    for wrong in ("quantiles=2", "model_variance=perhaps", "ahead=nan"):
        assert wrong.partition("=")[0] in server.refusal(f"/predict?{wrong}", QUERY)


def test_a_late_label_teaches_the_mean_that_was_given(twins, db):
    server, model = twins
    given = server.post("/predict", [QUERY | {"id": n} for n in range(20)])[0]["prediction"]
    targets = given + np.arange(20.0)
    server.post("/learn", [{"id": n, "target": y} for n, y in enumerate(targets)])
    server.post("/snapshot")
    table, unaware = Table.from_rows([QUERY["features"]] * 20), model.clone(include_attributes=True)
    model._learn_table(table.with_extra(GIVEN_MEAN, given), targets)
    unaware._learn_table(table, targets)
    assert stored(db) == encode(model.__getstate__()) != encode(unaware.__getstate__())


def test_the_journal_keeps_a_given_interval_beside_one_of_the_first_release():
    skewed = NumberForecast(np.ones(1), np.ones(1), np.geomspace(0.1, 9, 13)[None])
    given = [given_state(skewed, 0), {"mean": 1.0, "variance": 4.0}]
    parcel = PendingBatch(Batch(pa.record_batch({"x": [1, 2]})), notes={"given": given})
    replayed = to_batch(from_entry(1, to_entry(parcel)), 0, 2, "y").given
    assert replayed.mean.tolist() == [1, 1]
    assert replayed.interval()[0] == pytest.approx([skewed.interval()[0][0], -2.92], abs=1e-3)


def test_learn_takes_the_weight_among_the_features(db):
    table, weights = regression_table(60), np.tile([0, 0.5, 3], 20)
    rows = examples(table.append_column("w", pa.array(weights)))
    with training(db, target="y", weight="w") as server:
        assert server.post("/learn", rows)["rows"] == 40
        assert server.refusal("/learn", examples(table[:1])) == "row 0: the weight is missing"
        assert "unknown_features" not in server.post("/predict", {"features": rows[1]["features"]})
    model = TNKFRegressor()
    model.learn_many(table.drop_columns("y"), table["y"], weights)
    assert stored(db) == encode(model.__getstate__())
