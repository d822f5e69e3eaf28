import math
import threading
from functools import partial

import numpy as np
import pyarrow as pa
import pytest
from jsonschema import Draft202012Validator
from pyarrow import feather

from tests.service.support import arrow, examples, training
from tests.support import classification_table, regression_table
from tnkf_stream import SnapshotStore, StreamClient, TNKFRegressor
from tnkf_stream.service import bodies, predicting
from tnkf_stream.service.app import openapi_document
from tnkf_stream.service.bodies import ARROW, JSON

X = {"x0": 0.3, "x1": -1.0, "x2": 0.5}


def test_predict_equals_the_stored_model(taught, db):
    expected = SnapshotStore(db).load().predict_dist_many(pa.Table.from_pylist([X]), level=0.5)
    answer = taught.post("/predict?level=0.5", {"features": X})
    assert answer == pytest.approx(expected.to_pylist()[0] | {"rows": 200}, rel=1e-12)


def test_one_row_a_list_and_arrow_agree(taught):
    table = regression_table(1100, seed=1)
    rows = [{"features": row} for row in table.to_pylist()]
    answers = taught.post("/predict", rows)
    assert answers[1050] == taught.post("/predict", rows[1050])
    assert taught.post("/predict", []) == []
    headers = {"content-type": ARROW}
    assert taught.http.post("/predict", content=arrow(table, 99), headers=headers).json() == answers
    reply = taught.http.post("/predict", content=arrow(table), headers=headers | {"accept": ARROW})
    assert pa.ipc.open_stream(reply.content).read_all().to_pylist() == answers


def test_features_match_by_name_and_meaning(taught):
    expected = taught.post("/predict", {"features": X})
    assert taught.post("/predict", {"features": {"x2": "0.5", "X1 ": -1, "x0": 0.3}}) == expected
    answer = taught.post("/predict", {"features": X | {"colour": "red"}})
    assert answer == expected | {"unknown_features": ["colour"]}
    assert "shares no feature" in taught.refusal("/predict", {"features": {"colour": "red"}})
    assert math.isfinite(taught.post("/predict", {"features": {}})["prediction"])


@pytest.mark.parametrize(
    "features",
    [
        {},
        {"x0": "NaN", "x1": True},
        {"x0": 10**400, "X1": "1e-1"},
        {"x0": 1, "a": {"b": [1, None]}},
    ],
)
def test_a_row_alone_reads_as_it_does_in_a_list(taught, features):
    alone = taught.post("/predict", {"features": features})
    assert taught.post("/predict", [{"features": features}] * 2) == [alone] * 2


def test_a_classifier_gives_its_label_and_probabilities(db):
    with training(db) as server:
        server.post("/learn", examples(classification_table(150), "label"))
        answer = server.post("/predict", {"features": {"x0": 1.5, "x1": 1.0, "x2": 0}})
    assert (answer["prediction"], answer["rows"]) == ("high", 150)
    assert answer["probabilities"].keys() == {"low", "high"}
    assert sum(answer["probabilities"].values()) == pytest.approx(1)


def test_the_key_picks_the_model(db):
    with training(db, key="shop", target="y") as server:
        noise = np.random.default_rng(0).normal(size=60).tolist()
        shops = [("a", 100)] * 40 + [(7, -100)] * 20
        rows = [
            {"features": {"shop": shop, "x": x}, "target": level + x}
            for (shop, level), x in zip(shops, noise, strict=True)
        ]
        server.post("/learn", rows)
        asked = [{"features": {"shop": shop, "x": 0}, "id": f"{shop}"} for shop in ("a", 7, "new")]
        first, second, new = server.post("/predict", asked)
        assert (round(first["prediction"], -1), first["rows"], first["known_key"]) == (
            100,
            40,
            True,
        )
        assert (round(second["prediction"], -1), second["rows"]) == (-100, 20)
        assert (new["prediction"], new["rows"], new["known_key"]) == (None, 0, False)
        server.post("/learn", [{"id": "new", "target": 5}, {"id": 7, "target": -100}])
        assert [answer["rows"] for answer in server.post("/predict", asked)] == [40, 21, 1]


def test_what_was_just_learned_answers_the_next_query(server):
    assert "not learned any row" in server.refusal("/predict", {"features": X}, 503)
    for count, example in enumerate(examples(regression_table(8)), 1):
        assert server.post("/learn", example) == {"accepted": 1, "rows": count}
        assert server.post("/predict", {"features": X})["rows"] == count


def test_a_row_may_have_no_features_or_one_named_as_the_target(taught):
    assert taught.post("/learn", [{"features": {}, "target": 1}])["rows"] == 201
    assert taught.post("/learn", {"features": {"y": "text"}, "target": 1})["rows"] == 202
    assert taught.status()["columns"].keys() == X.keys()


def test_every_answer_comes_from_a_whole_state(server):
    table = regression_table(1500)

    def send():
        with StreamClient(server.address) as client:
            for start in range(0, 1500, 100):
                client.send(table.slice(start, 100))
                server.wait_for(rows=start + 1)

    sender = threading.Thread(target=send)
    sender.start()
    server.wait_for(rows=1)
    seen = {}
    for _ in range(3000):
        answer = server.post("/predict", {"features": X})
        assert seen.setdefault(answer["rows"], answer) == answer
        if answer["rows"] == 1500:
            break
    sender.join()
    assert len(seen) > 1
    alone = TNKFRegressor()
    for rows, answer in seen.items():
        part = table.slice(alone.n_rows, rows - alone.n_rows)
        alone.learn_many(part.drop_columns("y"), part["y"])
        assert answer["prediction"] == pytest.approx(alone.predict_one(X), rel=1e-12)


def test_a_late_label_scores_the_prediction_that_was_given_also_after_a_restart(db):
    def total_error(server):
        points = server.http.get("/status?history=true").json()["history"]
        return sum(point["mae"] * point["window"] for point in points)

    with training(db, target="y") as server:
        server.post("/learn", examples(regression_table(50)))
        given = server.post("/predict", {"features": X, "id": "order 1"})
        assert given["id"] == "order 1"
        server.post("/learn", [{"features": X, "target": 30.0}] * 30)
    with training(db, resume=True) as server:
        assert abs(server.post("/predict", {"features": X})["prediction"] - given["prediction"]) > 5
        before = total_error(server)
        assert server.post("/learn", {"id": "order 1", "target": 2.0})["rows"] == 81
        assert total_error(server) - before == pytest.approx(abs(2 - given["prediction"]))
        assert "'order 1'" in server.refusal("/learn", {"id": "order 1", "target": 2.0}, 404)


def test_a_late_class_label_is_scored_too(db):
    with training(db) as server:
        server.post("/learn", examples(classification_table(42), "label"))
        given = server.post("/predict", {"features": X, "id": 1})
        before = server.status()["metrics"]["log_loss"]
        server.post("/learn", [{"id": 1, "target": "low"}])
        loss = 41 * server.status()["metrics"]["log_loss"] - 40 * before
    assert loss == pytest.approx(-math.log(given["probabilities"]["low"]))


def test_only_the_latest_predictions_are_remembered(taught, monkeypatch):
    monkeypatch.setattr(predicting, "MAX_REMEMBERED", 2)
    for number in range(3):
        taught.post("/predict", {"features": X, "id": number})
    late = [{"id": number, "target": 1} for number in range(3)]
    assert "'0'" in taught.refusal("/learn", late, 404)
    assert taught.post("/learn", late[1:])["rows"] == 202


def test_a_bad_request_names_its_cause_and_changes_nothing(taught, monkeypatch):
    good, deep = {"features": X, "target": 1}, 1
    for _ in range(30):
        deep = [deep]
    for route, body, cause in [
        ("/predict", X, "`"),
        ("/predict", [{"features": X}, {"features": 3}], "row 1: `features`"),
        ("/predict", {"features": {"x0": deep}}, "nested"),
        ("/predict?level=1", {"features": X}, "level"),
        ("/predict?level=nan", {"features": X}, "level"),
        ("/learn", [good, {"features": X}], "`target`"),
        ("/learn", [good, {"features": X, "target": "high"}], "'high' is not a finite number"),
        ("/learn", {"target": 1}, "`features`"),
        ("/learn", [good | {"id": 1}, good | {"id": "1"}], "same id"),
    ]:
        assert cause in taught.refusal(route, body)
    for content, kind, status in [
        (b"{", JSON, 400),
        (b"\xff", JSON, 400),
        (b"[" * 100_000, JSON, 400),
        (arrow(regression_table(3))[:-30], ARROW, 400),
        (b"{}", ARROW, 400),
        (b"{}", "text/plain", 415),
    ]:
        reply = taught.http.post("/predict", content=content, headers={"content-type": kind})
        assert (reply.status_code, list(reply.json())) == (status, ["error"])
    assert "no GET /predict; try POST /predict" in taught.http.get("/predict").json()["error"]
    assert "history" in taught.http.get("/status?history=perhaps").json()["error"]
    monkeypatch.setattr(bodies, "MAX_ROWS", 2)
    assert "at most 2 rows" in taught.refusal("/learn", [good] * 3, 413)
    assert taught.post("/snapshot")["rows"] == 200


def test_replies_follow_the_openapi_document(taught):
    document = taught.http.get("/openapi.json").json()
    assert document == openapi_document()
    for method, route, body in [
        ("post", "/predict", {"features": X, "id": 1}),
        ("post", "/predict", [{"features": X}]),
        ("post", "/learn", {"id": 1, "target": 0.5}),
        ("post", "/snapshot", None),
        ("get", "/status", None),
        ("get", "/healthz", None),
        ("get", "/readyz", None),
    ]:
        operation = document["paths"][route][method]
        reply = taught.http.request(method, route, json=body).raise_for_status().json()
        checks = [(operation["responses"]["200"], reply)]
        for part, value in checks + ([(operation["requestBody"], body)] if body else []):
            schema = part["content"][JSON]["schema"] | {"components": document["components"]}
            validator = Draft202012Validator(schema)
            validator.validate(value)
            assert not validator.is_valid({"unrelated": 1})


@pytest.mark.parametrize("writer", ["write_ipc", "sink_ipc", "write_ipc_stream", "pyarrow"])
def test_an_arrow_file_is_answered_as_its_rows_are(taught, tmp_path, writer):
    pl = pytest.importorskip("polars")
    frame = pl.from_arrow(regression_table(5)).with_columns(pl.lit("a", pl.Categorical).alias("c"))
    path = tmp_path / "rows.arrow"
    if writer == "pyarrow":
        feather.write_feather(frame.to_arrow(), path, chunksize=2)
    else:
        getattr(frame.lazy() if writer == "sink_ipc" else frame, writer)(path, compression="zstd")
    expected = taught.post("/predict", [{"features": row} for row in frame.to_dicts()])
    for kind in (ARROW, bodies.ARROW_FILE):
        post = partial(taught.http.post, "/predict", headers={"content-type": kind})
        assert post(content=path.read_bytes()).json() == expected
        assert post(content=path.read_bytes()[:-20]).status_code == 400


def test_head_gets_the_headers_of_get(taught):
    for route in ("/", "/healthz", "/readyz", "/openapi.json"):
        got, head = taught.http.get(route), taught.http.head(route)
        assert (head.status_code, head.content) == (200, b"")
        assert head.headers["content-length"] == str(len(got.content))
    assert taught.http.head("/status").status_code == 200
    assert taught.http.head("/learn").status_code == 405
