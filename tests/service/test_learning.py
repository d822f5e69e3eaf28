"""What `/learn` says it accepted is what the model learns, and once."""

import threading

import pytest

from tests.service.support import examples, training
from tests.support import DEADLINE, regression_table
from tests.training.models.keyed.support import keyed_table
from tnkf_stream.sources.sockets.inbox import InboxClosed
from tnkf_stream.store.journal import Journal
from tnkf_stream.training.live.run import LiveRun

LABEL = {"id": "order", "features": {"x0": 0.1, "x1": 0.2}, "target": 1.5}


def test_a_row_without_its_key_refuses_the_whole_request(db):
    rows = examples(keyed_table(10))
    with training(db, target="y", task="regression", key="sensor") as server:
        server.post("/learn", rows)
        for features in ({"x0": 1.0}, {"sensor": "", "x0": 1.0}):
            refusal = server.refusal("/learn", [rows[0], {"features": features, "target": 1}])
            assert refusal.startswith("row 1: its key is missing")
        assert (server.post("/snapshot")["rows"], server.status()["skipped"]) == (10, 0)


def test_rows_that_only_the_learner_can_refuse_are_not_called_accepted(db, monkeypatch):
    monkeypatch.setattr("tnkf_stream.training.models.keyed.model.MAX_CLASSES", 2)
    rows = [{"features": {"k": 1, "x": 0.5}, "target": label} for label in "abcab"]
    with training(db, key="k") as server:
        reason = "there are already 2 classes"
        skipped = [{"row": 2, "reason": reason}]
        assert server.post("/learn", rows) == {"accepted": 4, "rows": 4, "skipped": skipped}
        assert server.refusal("/learn", rows[2]) == f"row 0: {reason}"


def test_a_first_request_that_gives_no_plan_is_refused(db):
    with training(db, target="y", features=["y"]) as server:
        assert "different columns" in server.refusal("/learn", {"features": {"x": 1}, "target": 1})


def test_a_retried_late_label_is_learned_once_also_after_a_restart(db):
    query = {"id": "order", "features": LABEL["features"]}
    with training(db, target="y") as server:
        server.post("/learn", examples(regression_table(20)))
        server.post("/predict", query)
        assert [server.post("/learn", LABEL)["accepted"] for _ in range(2)] == [1, 0]
    with training(db, resume=True) as server:
        assert server.post("/learn", [LABEL, LABEL | {"id": None}]) == {"accepted": 1, "rows": 22}
        server.post("/predict", query)  # The id is used again.
        assert server.post("/learn", LABEL) == {"accepted": 1, "rows": 23}


def test_a_late_label_that_was_not_stored_is_learned_at_its_retry(taught):
    def fail(*_):
        raise InboxClosed("no room")

    taught.post("/predict", {"id": "order", "features": LABEL["features"]})
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(LiveRun, "offer", fail)
        taught.refusal("/learn", LABEL, 503)
    assert taught.post("/learn", LABEL) == {"accepted": 1, "rows": 201}


@pytest.fixture
def store_is_back(taught, monkeypatch):
    """Until it is set, the journal does not answer."""
    event, append = threading.Event(), Journal.append
    monkeypatch.setattr("tnkf_stream.training.live.run.RECEIPT_SECONDS", 0.01)
    monkeypatch.setattr(Journal, "append", lambda *both: event.wait() and append(*both))
    yield event
    event.set()


@pytest.mark.parametrize("row", [LABEL, LABEL | {"id": None}], ids=["late label", "plain row"])
def test_a_request_that_was_told_to_try_again_is_learned_once(taught, store_is_back, row):
    taught.post("/predict", {"id": "order", "features": LABEL["features"]})
    for _ in range(3):
        assert "queued" in taught.refusal("/learn", row, 503)
    store_is_back.set()
    taught.wait_for(rows=201)
    assert taught.post("/learn", row) == {"accepted": 1, "rows": 201}


def test_a_like_request_after_the_retry_is_a_new_row(taught, store_is_back, monkeypatch):
    row = LABEL | {"id": None}
    taught.refusal("/learn", row, 503)
    store_is_back.set()
    monkeypatch.setattr("tnkf_stream.training.live.run.RECEIPT_SECONDS", DEADLINE)
    assert [taught.post("/learn", row)["rows"] for _ in range(2)] == [201, 202]


def test_another_label_for_one_that_is_still_queued_is_refused(taught, store_is_back):
    taught.post("/predict", {"id": "order", "features": LABEL["features"]})
    taught.refusal("/learn", LABEL, 503)
    taught.refusal("/learn", LABEL | {"target": 2.5}, 409)
