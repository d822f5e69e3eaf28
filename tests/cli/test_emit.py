"""`--emit` to a file and to stdout."""

import json
from datetime import datetime, timedelta
from pathlib import Path

import pyarrow as pa
import pytest

from tests.sources.feeds.support import json_lines
from tests.support import (
    classification_table,
    cli,
    cli_error,
    cli_process,
    regression_table,
    stored,
    write_parquet,
)
from tnkf_stream import TNKFRegressor

OUT = Path("out.jsonl")


def emitted(table, *flags):
    OUT.unlink(missing_ok=True)
    data = write_parquet(Path("rows.parquet"), table)
    cli("train", data, "--overwrite", "--emit", OUT, *flags)
    return json_lines(OUT)


def test_each_row_gets_what_was_predicted_before_it_and_a_query_is_not_learned():
    rows = regression_table(120).to_pylist()
    for query in (0, 50, 51, 90, 119):
        rows[query]["y"] = None
    answers, model = emitted(pa.Table.from_pylist(rows)), TNKFRegressor()
    assert [each["row"] for each in answers] == list(range(1, 121))
    for row, answer in zip(rows, answers, strict=True):
        y = row.pop("y")
        assert answer["target"] == y
        if model.n_rows:
            assert answer["prediction"] == pytest.approx(model.predict_one(row))
            assert answer["lower"] < answer["prediction"] < answer["upper"]
        if y is None:
            assert answer["surprise"] is None
        else:
            model.learn_one(row, y)
    last = answers[-2]
    error = last["target"] - last["prediction"]
    assert last["surprise"] == pytest.approx(error / last["variance"] ** 0.5)
    report = cli("info", "--json").json
    assert (report["rows"], report["skipped"]) == (115, 0)
    cli("train", "rows.parquet", "--db", "silent.db")
    assert stored("tnkf.db") == stored("silent.db")


def test_an_answer_names_its_row_and_a_skipped_row_keeps_its_number():
    start, table = datetime(2024, 5, 1), regression_table(60)
    table = table.add_column(0, "at", pa.array(start + timedelta(hours=n) for n in range(60)))
    table = table.add_column(0, "order_id", pa.array(f"o{n}" for n in range(60)))
    table = table.add_column(0, "shop", pa.array([None, *["north", "south"] * 29, "north"]))
    answers = emitted(table, "--key", "shop")
    assert len(answers) == 59
    named = {"row": 3, "time": "2024-05-01T02:00:00", "key": "south", "id": "o2"}
    assert named.items() <= answers[1].items()


def test_outside_keeps_just_the_rows_beyond_the_interval():
    table = regression_table(600)
    every = emitted(table)
    beyond = [each for each in every[2:] if not each["lower"] <= each["target"] <= each["upper"]]
    assert emitted(table, "--emit-outside", 0.95) == beyond != []
    y = table["y"].to_pylist()
    y[500] += 8
    rare = emitted(table.set_column(3, "y", pa.array(y)), "--emit-outside", 0.999)
    assert 501 in [each["row"] for each in rare]
    assert len(rare) < len(beyond) / 2


def test_a_class_is_outside_if_likelier_ones_hold_the_level():
    table = classification_table(400)
    unlikely = [
        each["row"]
        for each in emitted(table)[2:]
        if each.get(f"probability_{each['target']}", 0) <= 0.2
    ]
    assert [each["row"] for each in emitted(table, "--emit-outside", 0.8)] == unlikely != []


def test_numbers_go_on_over_runs_and_sources_and_a_cut_line_is_dropped(data):
    cli("train", data, "--limit", 30, "--emit", OUT)
    OUT.write_bytes(OUT.read_bytes() + b'{"row":31,"tar')
    cli("resume", "--limit", 30, "--emit", OUT)
    result = cli("resume", data, "--limit", 30, "--emit", "-")
    answers = [*json_lines(OUT), *map(json.loads, result.out.splitlines())]
    assert [each["row"] for each in answers] == list(range(1, 91))
    assert "rmse" in result.err


@pytest.mark.slow
def test_a_reader_that_stalls_holds_learning_back_and_one_that_leaves_loses_nothing():
    data = write_parquet(Path("long.parquet"), regression_table(5000))
    with cli_process("train", data, "--snapshot-every", 100, "--emit", "-") as process:
        first = [json.loads(process.stdout.readline())["row"] for _ in range(300)]
        process.stdout.close()
        assert process.wait() != 0
    assert first == list(range(1, 301))
    held = cli("info", "--json").json["rows"]
    assert held < 1000  # Only what a pipe holds was written beyond what was read.
    assert json.loads(cli("resume", "--limit", 1, "--emit", "-").out)["row"] == held + 1


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="it needs /dev/full")
def test_no_snapshot_passes_an_answer_that_could_not_be_written(data):
    cli("train", data, "--limit", 50)
    assert "No space left" in cli_error("resume", "--emit", "/dev/full")
    assert cli("info", "--json").json["rows"] == 50


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (("--emit-outside", 0.9), "need --emit"),
        (("--emit", OUT, "--emit-outside", 99.9), "between 0 and 1"),
        (("--emit", "-", "--json"), "stdout"),
        (("--emit", "out.csv"), "JSON Lines"),
        (("--emit", "notes.txt"), "something other than answers"),
        (("--emit", "tnkf.db"), "the store"),
        (("--emit", "no/such.jsonl"), "cannot write"),
        (("--emit", "tcp://127.0.0.1:1"), "--emit takes"),
        (("--emit", OUT, "--solver", "dual"), "dual"),
    ],
)
def test_a_mistake_is_refused_and_leaves_nothing(data, flags, cause):
    Path("notes.txt").write_text("mine")
    assert cause in cli_error("train", data, *flags)
    assert [path.read_text() for path in Path().iterdir()] == ["mine"]
