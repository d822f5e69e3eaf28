"""Kafka as a source and a destination, on Tansu and on librdkafka's mock cluster."""

import json
import re
import shutil
from contextlib import closing
from itertools import islice
from pathlib import Path

import pytest

from benchmarks.live_feed_kills import survive_feed_kills, to_kafka
from tests.golden import broker as golden
from tests.sources.feeds.support import LOG, ROWS, Taker, json_lines, reading, stop
from tests.support import DEADLINE, cli, cli_error, regression_table, wait_until, write_parquet
from tnkf_stream import iter_source
from tnkf_stream.sources.feeds.opening import Subscription, open_feed
from tnkf_stream.sources.rows.options import ReadOptions
from tnkf_stream.store.writer import ModelWriter
from tnkf_stream.training.loop.run import Run

kafka = pytest.importorskip("confluent_kafka")
GOLDEN = sorted(Path(golden.__file__).parent.glob("*/kafka.db"))


def taker(address, bookmarks=(), **subscription):
    return Taker(open_feed(address, ReadOptions(), Subscription(**subscription)), bookmarks)


@pytest.fixture(params=["tansu", "mock_cluster"])
def broker(request):
    """Either broker, with a topic "rows" of four partitions."""
    found = request.getfixturevalue(request.param)
    if request.param == "tansu":
        found.topic("rows", partitions=4)
    return found


@pytest.mark.slow
def test_each_row_is_learned_once_over_partitions_and_runs(broker):
    for partition in range(3):
        broker.publish("rows", ROWS[partition:300:3], partition)
    cli("train", broker.address("rows"), "--limit", 120, "--emit", "out.jsonl")
    broker.publish("rows", [ROWS[300:350], ROWS[350:400]], 3)
    assert cli("resume", "--limit", 280, "--emit", "out.jsonl", "--json").json["rows"] == 400
    broker.publish("rows", ROWS[400:401], 0)
    cli("train", broker.address("rows"), "--resume", "--limit", 1, "--emit", "out.jsonl")
    answers = json_lines("out.jsonl")
    assert sorted(each["id"] for each in answers) == list(range(401))
    assert [each["row"] for each in answers] == list(range(1, 402))
    with closing(kafka.Consumer(broker.settings | {"group.id": "tnkf-stream-default"})) as watcher:
        places = watcher.committed([kafka.TopicPartition("rows", n) for n in range(4)], DEADLINE)
    assert [place.offset for place in places] == [101, 100, 100, 2]


@pytest.mark.slow
def test_kills_lose_no_row_and_repeat_none(needs_tansu, tmp_path):
    outcome = survive_feed_kills(tmp_path, to_kafka, kills=2, seed=1)
    assert outcome.sent == outcome.learned == outcome.answered_once
    assert outcome.identical


def test_latest_is_fixed_at_the_first_look(mock_cluster):
    mock_cluster.publish("rows", ROWS[:10], 0)
    with taker(mock_cluster.address("rows"), start_at="latest") as first:
        first.until(lambda: first.bookmarks)
    mock_cluster.publish("rows", ROWS[10:12], 0)
    mock_cluster.publish("rows", ROWS[12:13], 1)
    with taker(mock_cluster.address("rows"), first.bookmarks, start_at="latest") as second:
        assert sorted(second.take(3)) == [10, 11, 12]


def test_what_retention_removed_is_counted(mock_cluster, caplog):
    address = mock_cluster.address("rows")
    mock_cluster.publish("rows", ROWS[:5], 0)
    with taker(address) as first:
        first.take(5)
    mock_cluster.publish("rows", [row | {"pad": "x" * 100_000} for row in ROWS[5:85]], 0)
    with taker(address, first.bookmarks) as second:
        second.until(lambda: second.rows and second.rows[-1]["id"] == 84)
    lost = int(re.search(r"retention removed (\d+) unread", caplog.text)[1])
    assert [row["id"] for row in second.rows] == list(range(5 + lost, 85))


def test_a_topic_that_was_made_anew_is_read_again(mock_cluster, caplog):
    mock_cluster.publish("rows", ROWS[:5], 0)
    with taker(mock_cluster.address("rows")) as first:
        first.take(5)
    with taker(mock_cluster.address("rows"), dict.fromkeys(first.bookmarks, 900)) as second:
        assert second.take(5) == list(range(5))
    assert "ends at offset 5, but was read up to 900" in caplog.text


@pytest.mark.slow
def test_an_outage_is_waited_for_and_a_new_partition_is_found(tansu):
    address = tansu.topic("rows")
    tansu.publish("rows", ROWS[:50])
    with reading("train", address, "--start-at", "earliest") as server:
        server.wait_for(rows=50)
        tansu.stop()
        wait_until(lambda: server.http.get("/readyz").status_code == 503)
        assert "broker" in server.http.get("/readyz").json()["error"]
        assert f"Waiting for {address}" in LOG.read_text()
        assert server.post("/predict", {"features": {"x0": 0}})["rows"] == 50
        # Tansu cannot add a partition, so the topic comes back as it was, with one more.
        tansu.start()
        tansu.topic("rows", partitions=2)
        tansu.publish("rows", ROWS[:60], 0)
        tansu.publish("rows", ROWS[60:80], 1)
        server.wait_for(rows=80)
        assert server.http.get("/readyz").status_code == 200
        assert server.post("/snapshot")["rows"] == 80
        tansu.stop()
        stop(server)


def test_bad_messages_are_rejected_by_name_and_block_nothing(tansu):
    address = tansu.topic("rows")
    bad = [b"\0\0\0\0\x07\x02\x06abc", b"Obj\x01\x04", b"\x08\x96\x01", b'{"x0": ', b"7", [3]]
    framed = b"\0\0\0\0\x09" + json.dumps(ROWS[20]).encode()
    tansu.publish("rows", [*bad[:1], *ROWS[:20], *bad[1:], b"", framed])
    report = cli("train", address, "--limit", 27, "--rejects", "bad.jsonl", "--json").json
    assert (report["rows"], report["skipped"]) == (21, 6)
    rejects = json_lines("bad.jsonl")
    assert rejects[1]["where"] == "rows partition 0 offset 21"
    named = [
        "Protobuf under a registry's schema 7",
        "Avro,",
        "Protobuf",
        "not JSON",
        "object",
        "int",
    ]
    assert all(name in row["reason"] for name, row in zip(named, rejects, strict=True))


@pytest.mark.slow
def test_a_rollback_drops_rows_for_good_even_those_in_no_snapshot(tansu):
    address = tansu.topic("rows")
    tansu.publish("rows", [row | {"shop": row["id"] % 2} for row in ROWS[:100]])
    good = cli("train", address, "--key", "shop", "--limit", 30, "--json").json["snapshot"]
    with reading("resume") as server:
        tansu.publish("rows", [row | {"shop": 0} for row in ROWS[100:150]])
        server.wait_for(rows=150)
    cli("rollback", "--snapshot", good)
    tansu.publish("rows", [ROWS[150] | {"shop": 1}])
    assert cli("resume", "--limit", 1, "--emit", "out.jsonl", "--json").json["rows"] == 31
    assert [(a["row"], a["id"], a["key"]) for a in json_lines("out.jsonl")] == [(151, 150, 1)]


def test_iter_source_reads_a_topic(tansu):
    address = tansu.topic("rows")
    tansu.publish("rows", ROWS[:40])
    with closing(iter_source(address, target="y", features=["x0"])) as pairs:
        assert list(islice(pairs, 40)) == [({"x0": row["x0"]}, row["y"]) for row in ROWS[:40]]


@pytest.mark.slow
def test_answers_reach_a_topic_and_a_stop_in_an_outage_loses_none(tansu):
    address = tansu.topic("answers")
    data = write_parquet(Path("rows.parquet"), regression_table(100))
    cli("train", data, "--limit", 40, "--emit", address)
    with taker(address) as reader:
        assert reader.take(40, "row") == list(range(1, 41))
    tansu.stop()
    with reading("resume", "--emit", address, ready="Waiting for") as server:
        assert "answers" in server.http.get("/readyz").json()["error"]
        server.process.terminate()
        assert server.process.wait(DEADLINE) == 1
    tansu.start()
    cli("resume", "--emit", tansu.topic("answers"))
    with taker(address) as reader:
        assert reader.take(60, "row") == list(range(41, 101))


@pytest.mark.slow
def test_bad_properties_are_refused_without_the_password(tansu):
    address, path = tansu.topic("rows"), Path("client.properties")
    sasl = "security.protocol=SASL_PLAINTEXT\nsasl.username=ann\nsasl.password=hunter2\n"
    for text, cause in [
        (sasl + "sasl.mechanism=hunter2", "mechanism"),
        (sasl + "sasl.mechanism=PLAIN", "SASL"),
        ("sasl.pasword=hunter2", "sasl.pasword"),
        ("hunter2", "line 1"),
    ]:
        path.write_text(text)
        result = cli("train", address, "--broker-config", path, ok=False)
        assert cause in result.err
        assert "hunter2" not in result.err
    assert "loop" in cli_error("train", address, "--emit", address)
    assert not Path("tnkf.db").exists()


@pytest.mark.parametrize("path", GOLDEN, ids=lambda path: path.parent.name)
def test_a_released_store_keeps_its_place_in_each_partition(mock_cluster, path):
    db = shutil.copyfile(path, "golden.db")
    with ModelWriter(db, mode="resume") as writer, Run.load(writer) as run:
        assert run.n_rows == golden.N_LEARNED
        stored = json.dumps(run.position["bookmarks"])
    # The store's cluster has gone, so this one stands in under its own id.
    cluster = mock_cluster.owner.list_topics(timeout=DEADLINE).cluster_id
    bookmarks = json.loads(re.sub(r"mockCluster\w+", cluster, stored))
    golden.publish(mock_cluster, 0, golden.N_LEARNED + 6)
    with taker(mock_cluster.address("rows"), bookmarks) as later:
        assert sorted(later.take(6)) == list(range(golden.N_LEARNED, golden.N_LEARNED + 6))
