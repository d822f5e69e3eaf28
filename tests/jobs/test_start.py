import json
from pathlib import Path

import httpx
import numpy as np
import pyarrow as pa
import pytest

from tests.service.support import command, examples, training
from tests.support import cli, cli_error, regression_table, stored, write_parquet
from tnkf_stream import DualTNKFRegressor, SnapshotStore
from tnkf_stream.jobs.requests import Request
from tnkf_stream.jobs.start import resume_run, start_run
from tnkf_stream.store import retention
from tnkf_stream.training.plan.settings import Settings


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_parquet("data.parquet", regression_table(120))


def test_a_run_starts_and_resumes_without_the_command_line():
    request = Request(db="api.db", source="data.parquet")
    with start_run(request, Settings()) as opened, opened.feeding(50) as end:
        opened.trainer.train(50)
    assert (end, opened.trainer.run.n_rows) == (50, 50)
    with resume_run(Request(db="api.db")) as opened, opened.feeding() as end:
        opened.trainer.train()
    cli("train", "data.parquet")
    assert (end, stored("api.db")) == (120, stored("tnkf.db"))


def test_a_model_without_rows_is_planned_by_resume_as_by_train():
    classes = np.repeat([0, 1], [10_500, 500])  # The sample alone shows one whole number.
    write_parquet("sorted.parquet", pa.table({"x": np.sin(np.arange(11_000)), "y": classes}))
    with training("late.db"):
        pass
    resumed = cli("resume", "sorted.parquet", "--db", "late.db", "--limit", 5, "--json").json
    trained = cli("train", "sorted.parquet", "--limit", 5, "--json").json
    assert resumed["task"] == trained["task"] == "classification"


def test_a_dual_model_saved_from_python_refuses_to_learn_over_http(tmp_path):
    table = regression_table(32)
    model = DualTNKFRegressor(gamma=1.0, sigma2=1.0)
    model.set_anchors(table.drop_columns("y"), table["y"])
    SnapshotStore("dual.db").save(model)
    with resume_run(Request(db="dual.db", serve="0")) as opened, opened.feeding():
        reply = httpx.post(
            opened.session.url + "/learn", json=examples(table), trust_env=False, timeout=60
        )
    assert reply.status_code == 409


def test_train_resume_starts_goes_on_and_then_has_nothing_to_do():
    arguments = "--shuffle", "--ignore", "X2", "--target", "Y", "--json"
    whole = cli("train", "data.parquet", *arguments, "--db", "whole.db").json
    assert cli("train", "data.parquet", *arguments, "--resume", "--limit", 50).json["rows"] == 50
    for spelling in ("./data.parquet", Path("data.parquet").resolve()):
        again = cli("train", spelling, *arguments, "--resume")
        assert (again.json["metrics"], stored("tnkf.db")) == (whole["metrics"], stored("whole.db"))
        assert "ignores" not in again.err


def test_train_resume_takes_another_source_as_new_data_and_keeps_the_settings():
    cli("train", "data.parquet", "--resume")
    write_parquet("more.parquet", regression_table(30, seed=1))
    for _ in range(2):
        result = cli("train", "more.parquet", "--resume", "--rank", 3, "--json")
        assert result.json["rows"] == 150
    assert "ignores: rank" in result.err
    assert "choose one" in cli_error("train", "more.parquet", "--resume", "--overwrite")


def test_train_resume_brings_a_killed_service_back(tmp_path):
    arguments = "train", "tcp://127.0.0.1:0", "--target", "y", "--serve", "0", "--resume"
    rows = examples(regression_table(120))
    for part in (rows[:70], rows[70:]):
        with command(tmp_path / "log", *arguments) as server:
            server.post("/learn", part)
            if part == rows[70:]:
                assert server.post("/snapshot")["rows"] == 120
    cli("train", "data.parquet", "--db", "file.db")
    assert stored("tnkf.db") == stored("file.db")


def test_rejects_hold_each_skipped_row_with_its_reason():
    lines = ['{"k": "a", "x": 1, "y": 1.5}'] * 3 + ['{"k": "a", "x": 2}', "{", '{"x": 3, "y": 2.5}']
    Path("rows.jsonl").write_text("\n".join(lines * 2) + "\n")
    cli("train", "rows.jsonl", "--key", "k", "--target", "y", "--rejects", "bad", "--limit", 6)
    assert cli("resume", "--rejects", "bad", "--json").json["skipped"] == 6
    kept = [json.loads(line) for line in Path("bad").read_text().splitlines()]
    assert [row["where"] for row in kept] == [f"rows.jsonl line {n}" for n in (4, 5, 6, 10, 11, 12)]
    assert (kept[0]["reason"], kept[0]["row"]["x"]) == ("the target is missing", 2)
    assert (kept[1]["row"], kept[2]["row"]["y"]) == (None, 2.5)
    assert "key is missing" in kept[2]["reason"]
    cli("score", "rows.jsonl", "--rejects", "scored")
    assert len(Path("scored").read_text().splitlines()) == 6


def test_rejects_go_into_no_other_file():
    Path("notes.txt").write_text("mine")
    before = Path("data.parquet").read_bytes()
    for path in ("data.parquet", "tnkf.db", "notes.txt", "nowhere/bad.jsonl"):
        assert "--rejects" in cli_error("train", "data.parquet", "--rejects", path)
    assert (Path("notes.txt").read_text(), Path("data.parquet").read_bytes()) == ("mine", before)
    assert not Path("tnkf.db").exists()


def test_a_history_is_kept_unless_keep_is_given(monkeypatch):
    monkeypatch.setattr(retention, "PERIODS", {1e-6: 5})  # Each snapshot has a period of its own.

    def kept():
        return [each["rows"] for each in cli("snapshots", "--json").json["snapshots"]]

    cli("train", "data.parquet", "--snapshot-every", 10, "--limit", 80)
    assert kept() == [40, 50, 60, 70, 80]
    cli("resume", "--keep", 2, "--limit", 10)
    cli("resume")
    assert kept() == [110, 120]


def test_resuming_an_older_snapshot_says_what_it_replays():
    rows = examples(regression_table(50))
    with training("tnkf.db", target="y") as server:
        server.post("/learn", rows[:20])
        good = server.post("/snapshot")["id"]
        server.post("/learn", rows[20:])
    result = cli("resume", "--snapshot", good, "--limit", 30, "--quiet", "--json")
    assert f"Replaying the 30 rows that arrived after snapshot {good}" in result.err
    assert result.json["rows"] == 50
