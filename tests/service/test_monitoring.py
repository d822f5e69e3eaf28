import math
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np
import pytest
from prometheus_client.parser import text_string_to_metric_families

from tests.service.support import command, examples, exchange, lines, training
from tests.support import classification_table, cli, regression_table, wait_until, write_parquet
from tnkf_stream import StreamClient
from tnkf_stream.training.loop.history import RECENT_ROWS

QUERY = {"features": {"x0": 0.3}}


def scrape(server, model="default"):
    """Return each sample under its name, followed by its labels beside the model's."""
    found = {}
    for family in text_string_to_metric_families(server.http.get("/metrics").text):
        for sample in family.samples:
            assert sample.labels.pop("model") == model
            found[" ".join([sample.name[len("tnkf_") :], *sample.labels.values()])] = sample.value
    return found


def test_the_counters_give_the_lifetime_metrics(taught):
    figures, metrics = scrape(taught), taught.status()["metrics"]
    rows = figures["rows_scored_total"]
    assert (rows, figures["rows_learned_total"], figures["snapshot_rows"]) == (198, 200, 200)
    assert figures["rmse"] == metrics["rmse"]
    assert math.sqrt(figures["squared_error_total"] / rows) == pytest.approx(metrics["rmse"])
    assert figures["absolute_error_total"] / rows == pytest.approx(metrics["mae"])
    assert figures["rows_covered_total"] / rows == pytest.approx(metrics["coverage"])
    assert scrape(taught)["snapshot_age_seconds"] > figures["snapshot_age_seconds"]


def test_a_classifier_has_counters_and_recent_metrics_of_its_own(db):
    with training(db) as server:
        server.post("/learn", examples(classification_table(52), "label"))
        figures = scrape(server)
    for total, name in (("rows_correct", "accuracy"), ("log_loss_nats", "log_loss")):
        assert figures[f"{total}_total"] / 50 == pytest.approx(figures[name])
        assert figures[f"recent_{name}"] == pytest.approx(figures[name])


def test_a_wild_target_leaves_the_recent_metrics(taught):
    taught.post("/learn", QUERY | {"target": -99_999})
    assert scrape(taught)["recent_rmse"] > 1000
    with StreamClient(taught.address) as client:
        client.send(regression_table(RECENT_ROWS, seed=1))
    taught.wait_for(rows=201 + RECENT_ROWS)
    figures = scrape(taught)
    assert figures["recent_rmse"] < 1 < 1000 < figures["rmse"]
    assert 0.9 < figures["recent_coverage"] <= 1


def test_skipped_rows_are_counted_by_reason_across_a_restart(db):
    good = {"k": "a", "x": 1.5, "y": 0.5}
    with training(db, target="y", key="k") as server:
        bad = lines(good | {"y": None}, good | {"y": "many"}, good | {"k": None}) + b"{\n"
        exchange(server.address, lines(good))
        exchange(server.address, bad)
        server.wait_for(skipped=4)
    with training(db, resume=True) as server:
        figures = scrape(server)
    reasons = ("unreadable", "target", "key", "other")
    assert [figures[f"rows_skipped_by_reason_total {name}"] for name in reasons] == [1, 2, 1, 0]


def test_requests_are_counted_and_timed_by_route(taught):
    taught.post("/predict", [QUERY] * 3)
    taught.refusal("/predict", {})
    for number in range(3):
        taught.http.get(f"/nowhere/{number}")
    figures, requests = scrape(taught), taught.status()["requests"]
    assert figures["requests_total /predict 200"] == figures["requests_total /predict 400"] == 1
    assert (figures["requests_total other 404"], figures["predictions_total"]) == (3, 3)
    assert figures["request_duration_seconds_count /predict"] == 2
    seconds = figures["request_duration_seconds_sum /predict"]
    assert requests["/predict"] == {"count": 2, "refused": 1, "failed": 0, "seconds": seconds}


def test_a_server_is_ready_once_it_has_learned_a_row(server):
    assert server.http.get("/readyz").status_code == 503
    assert (scrape(server)["ready"], server.http.get("/healthz").status_code) == (0, 200)
    server.post("/learn", QUERY | {"target": 1.5})
    assert (scrape(server)["ready"], server.http.get("/readyz").json()) == (1, {"ok": True})


def test_the_status_follows_periodic_snapshots(tmp_path):
    arguments = "train", "tcp://127.0.0.1:0", "--serve", 0, "--snapshot-every", 10, "--keep", 2
    with command(tmp_path / "log", *arguments, "--db", tmp_path / "m.db") as server:
        server.post("/learn", examples(regression_table(1)))
        server.post("/learn", examples(regression_table(34)))
        wait_until(lambda: [each["rows"] for each in server.status()["snapshots"]] == [20, 30])


def test_serve_answers_from_memory_while_its_store_is_locked(tmp_path):
    db, name = tmp_path / "m.db", 'a"} 1\\'
    data = write_parquet(tmp_path / "d.parquet", regression_table(20))
    cli("train", data, "--db", db, "--model", name)
    arguments = "serve", 0, "--db", f"sqlite:///{db}?timeout=0.1", "--model", name
    with command(tmp_path / "log", *arguments, ready="Serving on") as server:
        with closing(sqlite3.connect(db)) as other:
            other.execute("BEGIN EXCLUSIVE")
            wait_until(lambda: server.http.get("/readyz").status_code == 503)
            assert str(db) not in server.http.get("/readyz").text
            assert scrape(server, name)["snapshot_rows"] == server.status()["rows"] == 20
            assert np.isfinite(server.post("/predict", QUERY)["prediction"])
        wait_until(lambda: server.http.get("/readyz").status_code == 200)


def test_a_trainer_answers_through_a_lock_and_learns_a_retried_label_once(tmp_path):
    db, label = tmp_path / "m.db", QUERY | {"id": "order", "target": 1.5}
    arguments = "train", "tcp://127.0.0.1:0", "--serve", 0, "--db", f"sqlite:///{db}?timeout=0.1"
    with command(tmp_path / "log", *arguments) as server, ThreadPoolExecutor(1) as pool:
        server.post("/learn", examples(regression_table(20)))
        server.post("/predict", QUERY | {"id": "order"})
        with closing(sqlite3.connect(db)) as other:
            other.execute("BEGIN EXCLUSIVE")
            held_back = pool.submit(server.post, "/learn", QUERY | {"target": 0.5})
            wait_until(lambda: server.http.get("/readyz").status_code == 503)
            server.refusal("/learn", label, 503)
            assert (scrape(server)["ready"], server.post("/predict", QUERY)["rows"]) == (0, 20)
            assert not held_back.done()
        assert held_back.result() == {"accepted": 1, "rows": 21}
        assert [server.post("/learn", label)["accepted"] for _ in range(2)] == [1, 0]
        wait_until(lambda: server.status()["not_ready"] is None)
