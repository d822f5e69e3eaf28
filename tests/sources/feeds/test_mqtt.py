"""MQTT as a source and a destination, on mosquitto."""

import logging
import shutil
import subprocess
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path

import pytest

from benchmarks.live_brokers import Mosquitto
from benchmarks.live_feed_kills import survive_feed_kills, to_mqtt
from tests.sources.feeds.support import LOG, ROWS, Taker, json_lines, reading, stop
from tests.support import DEADLINE, cli, cli_error, regression_table, wait_until, write_parquet
from tnkf_stream import iter_source
from tnkf_stream.sources.feeds.opening import Subscription, open_feed
from tnkf_stream.sources.rows.options import ReadOptions


@pytest.fixture
def subscribe(caplog):
    """Return a function that gives a Taker once the broker has its subscription."""
    caplog.set_level(logging.INFO, "tnkf_stream")

    def subscribe(address, bookmarks=()):
        before = caplog.text.count("Reading rows")
        taker = Taker(open_feed(address, ReadOptions(), Subscription(session="one")), bookmarks)
        wait_until(lambda: caplog.text.count("Reading rows") > before)
        return taker

    return subscribe


@pytest.mark.slow
def test_kills_lose_no_row_and_repeat_none(needs_mosquitto, tmp_path):
    outcome = survive_feed_kills(tmp_path, to_mqtt, kills=2, seed=1)
    assert outcome.sent == outcome.learned == outcome.answered_once
    assert outcome.identical


@pytest.mark.parametrize("stored", [False, True])
def test_an_unconfirmed_message_comes_again_unless_it_was_stored(mosquitto, subscribe, stored):
    with subscribe(mosquitto.address("rows")) as first:
        mosquitto.publish("rows", ROWS[:1])
        wait_until(lambda: first.step(confirm=False).batches)
    mosquitto.publish("rows", [ROWS[0], ROWS[1]])  # An equal message is not a repeat.
    with subscribe(mosquitto.address("rows"), first.bookmarks if stored else ()) as second:
        second.until(lambda: second.rows and second.rows[-1]["id"] == 1)
    assert [row["id"] for row in second.rows] == ([0, 1] if stored else [0, 0, 1])


def test_a_retained_message_is_taken_once(mosquitto, subscribe):
    mosquitto.publish("plant/a", ROWS[:1], retain=True)
    with subscribe(mosquitto.address("plant/#")) as first:
        mosquitto.publish("plant/b", ROWS[1:2], retain=True)
        assert first.take(2) == [0, 1]
    with subscribe(mosquitto.address("plant/#"), first.bookmarks) as second:
        mosquitto.publish("plant/a", ROWS[2:3])
        assert second.take(1) == [2]


@pytest.mark.slow
def test_bare_numbers_by_topic_through_an_outage(mosquitto):
    began, address = datetime.now(UTC), mosquitto.address("plant/+/data")
    flags = ("--key", "topic", "--emit", "out.jsonl", "--rejects", "bad.jsonl")
    with reading("train", address, *flags) as server:
        mosquitto.publish("plant/a/data", [20.5, b"offline", b" 21.25\n", b"", 20.75])
        mosquitto.publish("plant/a/other", [1.5])
        assert server.wait_for(rows=3)["target"] == "value"
        mosquitto.stop()
        wait_until(lambda: server.http.get("/readyz").status_code == 503)
        assert server.post("/predict", {"features": {"topic": "plant/a/data"}})["rows"] == 3
        mosquitto.start()
        wait_until(lambda: server.http.get("/readyz").status_code == 200)
        mosquitto.publish("plant/b/data", [-3.5])
        server.wait_for(rows=4)
        stop(server)
    assert "forgotten this client's session" in LOG.read_text()
    answers = json_lines("out.jsonl")
    assert [(each["key"][6], each["target"]) for each in answers] == [
        *[("a", 20.5), ("a", 21.25), ("a", 20.75), ("b", -3.5)]
    ]
    assert began < datetime.fromisoformat(answers[0]["time"]) < datetime.now(UTC)
    (reject,) = json_lines("bad.jsonl")
    assert reject["where"].startswith("plant/a/data at ")


@pytest.mark.slow
def test_tls_and_a_password_which_is_kept_nowhere(needs_mosquitto, tmp_path, certificate):
    (users := tmp_path / "users").touch(0o600)
    subprocess.run([shutil.which("mosquitto_passwd"), "-b", users, "ann", "hunter2"], check=True)
    settings = [
        f"password_file {users}",
        *map("{} {}".format, ("certfile", "keyfile"), certificate),
    ]
    config, good = Path("mqtt.properties"), f"username=ann\ncafile={certificate[0]}\npassword="
    with Mosquitto(tmp_path, settings) as broker:
        address = broker.address("rows").replace("mqtt", "mqtts")
        assert "not trusted" in cli_error("train", address)
        config.write_text(good + "hunter3")
        error = cli_error("train", address, "--broker-config", config)
        assert "not authorized" in error
        assert "hunter" not in error
        assert "mqtts://" in cli_error("train", broker.address("rows"), "--broker-config", config)
        assert not Path("tnkf.db").exists()

        config.write_text(good + "hunter2")
        client = {"auth": {"username": "ann", "password": "hunter2"}}
        client["tls"] = {"ca_certs": str(certificate[0])}
        with reading("train", address, "--broker-config", config) as server:
            stop(server)
        broker.publish("rows", ROWS[:30], **client)
        result = cli("resume", "--limit", 30, "--emit", address.replace("rows", "answers"))
    assert "holds 30 rows" in result.err
    assert "hunter2" not in result.err + LOG.read_text()
    assert b"hunter2" not in Path("tnkf.db").read_bytes()


def test_answers_reach_a_topic(mosquitto, subscribe):
    data = write_parquet(Path("rows.parquet"), regression_table(500))
    with subscribe(mosquitto.address("alerts")) as reader:
        cli("train", data, "--emit", mosquitto.address("alerts"))
        assert reader.take(500, "row") == list(range(1, 501))
    assert "without + or #" in cli_error("resume", "--emit", mosquitto.address("alerts/+"))
    assert "loop" in cli_error("resume", mosquitto.address("#"), "--emit", mosquitto.address("a"))


@pytest.mark.slow
def test_learning_waits_for_a_destination_that_is_down(mosquitto):
    data = write_parquet(Path("rows.parquet"), regression_table(100))
    mosquitto.stop()
    with reading("train", data, "--emit", mosquitto.address("a"), ready="Serving") as server:
        wait_until(lambda: "Waiting for" in LOG.read_text())
        assert "answers" in server.http.get("/readyz").json()["error"]
        mosquitto.start()
        assert server.process.wait(DEADLINE) == 0
    assert "holds 100 rows" in LOG.read_text()


def test_iter_source_reads_a_topic(mosquitto):
    mosquitto.publish("plant/a", [{"load": 2, "heat": 3.5}], retain=True)
    with closing(iter_source(mosquitto.address("plant/+"))) as pairs:
        assert next(pairs) == ({"topic": "plant/a", "load": 2}, 3.5)
