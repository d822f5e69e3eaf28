"""The same rows mean the same as a file of any format, on the socket, over HTTP and in Python."""

import csv
import json
import random
import shutil

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.service.support import ANY_PORT, arrow, command, connect, exchange, lines, training
from tests.support import cli, cli_error, stored, wait_until
from tnkf_stream import iter_source
from tnkf_stream.features.values import read_row
from tnkf_stream.store.writer import ModelWriter
from tnkf_stream.training.loop.intake import Intake
from tnkf_stream.training.loop.run import Run

SPELLINGS = {
    "count": ["7", "12", " 3", "NA", "1.250", "-", "many"],
    "price": ["1.230,5", "2,25", "1.250", "17", "n/a", "(4,50)"],
    "mass": ["1 kg", "2,5 kg", *(f"{n} kg" for n in range(3, 30)), "?"],
    "day": ["30/01/2024", "03/04/2024", "04/04/2024 13:30", "2024-12-25", "", "None"],
    "town": ["Ede", " Ede", "Zürich", "Zu\u0308rich", "None", "NULL", "007"],
    "sold": ["yes", "No", "TRUE", "NA"],
}


def random_rows(seed, n_rows):
    draw = random.Random(seed)
    return [
        {name: draw.choice(cells) for name, cells in SPELLINGS.items()}
        | {"y": f"{draw.uniform(0, 9):.2f}".replace(".", ",")}
        for _ in range(n_rows)
    ]


def write_files(folder, rows):
    folder.mkdir()
    with (folder / "t.csv").open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, rows[0], delimiter=";")
        writer.writeheader()
        writer.writerows(rows)
    (folder / "t.jsonl").write_bytes(lines(*rows))
    pq.write_table(pa.Table.from_pylist(rows), folder / "t.parquet")
    return sorted(folder.iterdir())


def predictions(path, db):
    out = cli("predict", path, "--db", db, "--output-format", "jsonl").out
    return [json.loads(line)["prediction"] for line in out.splitlines()]


def n_taken(server):
    status = server.status()
    return status["rows"] + status["skipped"]


def feed(server, rows, way):
    """Send rows with a target `y`, and wait until each is learned or skipped."""
    done = n_taken(server)
    for part in [[row] for row in rows] if "alone" in way else [rows]:
        if "http" in way:
            server.post("/learn", [{"features": row, "target": row["y"]} for row in part])
        else:
            exchange(
                server.address,
                arrow(pa.Table.from_pylist(part)) if "arrow" in way else lines(*part),
            )
        done += len(part)
        wait_until(lambda done=done: server.errors or n_taken(server) >= done)


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.slow
def test_a_model_reads_any_rows_alike_whichever_way_they_come(tmp_path, seed):
    db, rows = str(tmp_path / "m.db"), random_rows(seed + 100, 8)
    cli("train", write_files(tmp_path / "old", random_rows(seed, 60))[0], "--db", db)
    files = write_files(tmp_path / "new", rows)
    expected = predictions(files[0], db)
    assert len(set(expected)) == len(rows)
    expected = pytest.approx(expected, rel=1e-9)
    for path in files[1:]:
        assert predictions(path, db) == expected
    alone = [write_files(tmp_path / str(n), [row])[n % 3] for n, row in enumerate(rows)]
    assert [predictions(path, db)[0] for path in alone] == expected

    models = set()
    for n, way in enumerate(
        [*files, "socket", "socket alone", "arrow", "http", "http alone", "send"]
    ):
        copy = str(shutil.copy(db, tmp_path / f"{n}.db"))
        if way in files:
            cli("resume", way, "--db", copy)
        else:
            with training(copy, resume="anew") as server:
                queries = [{"features": row} for row in rows]
                whole = server.post("/predict", queries)
                assert [each["prediction"] for each in whole] == expected
                single = [server.post("/predict", query) for query in queries]
                assert [each["prediction"] for each in single] == expected
                assert [each.get("warnings") for each in single] == [
                    e.get("warnings") for e in whole
                ]
                if way == "send":
                    for path in alone:
                        cli("send", path, server.address)
                    server.wait_for(rows=68)
                else:
                    feed(server, rows, way)
        models.add(stored(copy))
    assert len(models) == 1


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.slow
def test_a_new_model_learns_the_same_from_a_live_stream_as_from_a_file(tmp_path, seed):
    rows = [{"ref": f"r{n}"} | row for n, row in enumerate(random_rows(seed, 40))]
    rows[0]["y"] = "n/a"
    models = set()
    for n, way in enumerate([*write_files(tmp_path / "f", rows), "socket alone", "arrow"]):
        db = str(tmp_path / f"{n}.db")
        if isinstance(way, str):
            with training(db) as server:
                feed(server, rows, way)
        else:
            cli("train", way, "--db", db)
        report = cli("info", "--db", db, "--json").json
        assert [report[name] for name in ("target", "task", "skipped")] == ["y", "regression", 1]
        assert set(report["columns"]) == set(SPELLINGS)
        models.add(stored(db))
    assert len(models) == 1


def test_iter_source_gives_the_same_pairs_from_every_source(tmp_path, unix_path):
    def meanings(pairs):
        return [read_row(x | {"y": y}) for x, y in pairs]

    rows = random_rows(0, 40)
    files = write_files(tmp_path / "f", rows)
    expected = meanings(iter_source(files[0]))
    assert {name.partition("@")[0] for numbers, _ in expected for name in numbers} >= set(SPELLINGS)
    assert [meanings(iter_source(path)) for path in files[1:]] == [expected] * 2
    pairs = iter_source(f"unix://{unix_path}")
    with connect(f"unix://{unix_path}") as producer:
        producer.sendall(lines(*rows))
        assert meanings(next(pairs) for _ in rows) == expected
        for row, meaning in zip(rows, expected, strict=True):
            producer.sendall(lines(row))
            assert meanings([next(pairs)]) == [meaning]
    pairs.close()


LABELLED = [{"k": "ab"[n % 2], "x": n / 7, "y": n % 3 // 2} for n in range(14)]


@pytest.mark.parametrize("settings", [{}, {"key": "k"}])
def test_the_task_is_judged_again_across_a_restart(tmp_path, db, settings):
    (tmp_path / "t.jsonl").write_bytes(lines(*LABELLED))
    flags = [f"--{name}={value}" for name, value in settings.items()]
    cli("train", tmp_path / "t.jsonl", "--db", tmp_path / "file.db", *flags)
    with training(db, **settings) as server:
        feed(server, LABELLED[:4], "socket alone")
        assert server.status()["task"] == "regression"
    with training(db, resume=True) as server:
        feed(server, LABELLED[4:], "socket alone")
        assert (server.status()["task"], server.status()["rows"]) == ("classification", 14)
    scores = [
        cli("score", tmp_path / "t.jsonl", "--db", each, "--json").json
        for each in (db, tmp_path / "file.db")
    ]
    assert scores[0] == scores[1]


def test_a_keyed_model_that_dies_as_it_starts_afresh_loses_no_row(db, monkeypatch):
    with training(db, key="k") as server:
        feed(server, LABELLED[:9], "socket")
    catch_up = Intake.catch_up

    def die_if_behind(intake):
        if intake._run.first_rows.n_unlearned:
            raise OSError("killed")
        catch_up(intake)

    def go_on():
        with training(db, resume=True) as server:
            exchange(server.address, lines(*LABELLED[9:]))
            raise wait_until(lambda: server.errors)[0]

    with monkeypatch.context() as patch:
        patch.setattr(Intake, "catch_up", die_if_behind)
        with pytest.raises(OSError, match="killed"):
            go_on()
    with ModelWriter(db, mode="resume") as writer, Run.load(writer) as run:
        assert (run.n_rows, run.first_rows.n_unlearned) == (0, 9)
    with training(db, resume=True) as server:
        status = server.wait_for(rows=14)
        assert (status["task"], status["skipped"]) == ("classification", 0)
    assert cli("info", "--db", db, "--json").json["keys"] == {"a": 7, "b": 7}


def test_names_match_on_the_socket_and_odd_cells_are_named_over_http(taught):
    exchange(taught.address, lines({"X0": 1, "Y": 2}, {"x0": 1, "y": 2}))
    assert set(taught.wait_for(rows=202)["columns"]) == {"x0", "x1", "x2"}
    rows = [{"x0": 1}, {"X0": 1}, {"x0": "big"}]
    first, second, odd = taught.post("/predict", [{"features": row} for row in rows])
    assert first == second
    assert odd["warnings"][0].startswith("'big' in column 'x0' is not a number")
    reply = taught.post("/learn", {"features": {"x0": "3 kg"}, "target": "1,5"})
    assert reply["warnings"][0].startswith("row 0: '3 kg' in column 'x0' has a unit")


@pytest.mark.parametrize("text", ["x0,y\n1,NA\n2,\n", "x0,y\n1,high\n2,low\n"])
def test_send_fails_if_the_server_can_use_no_row(tmp_path, db, text_file, text):
    cli("train", text_file("x0,y\n1,2.5\n2,3.5\n"), "--db", db)
    with training(db, resume="anew") as server:
        assert "none of the rows" in cli_error("send", text_file(text), server.address)
        assert "no feature" in cli_error("send", text_file("z,y\n1,2\n"), server.address)


def test_null_markers_are_kept_shown_and_overridden(db, text_file):
    rows = "".join(f"{n},{2 * n}.5\n" for n in range(30))
    cli("train", text_file(f"x,y\n{rows}"), "--db", db, "--null", "-200")
    assert "missing values  '-200'" in cli("info", "--db", db).out
    new = text_file("x,y\n3,-200\n4,8.5\n-200,1\nNA,1\n", "new.csv")
    assert cli("score", new, "--db", db, "--json").json["skipped"] == 1
    assert cli("score", new, "--db", db, "--json", "--null", "7").json["skipped"] == 0
    assert cli("resume", new, "--db", db, "--json").json["rows"] == 33


def test_a_socket_takes_the_flags_for_cells_and_keeps_them(tmp_path, db):
    flags = ["--db", db, "--serve", "127.0.0.1:0", "--null", "-200", "--date-order", "mdy"]
    with command(tmp_path / "log", "train", ANY_PORT, "--target", "y", *flags) as server:
        feed(server, [{"on": "03/04/2024", "y": y} for y in (-200, 1.5, 2.5)], "socket")
        status = server.status()
        assert (status["rows"], status["columns"]) == (2, {"on": "time"})
        server.post("/snapshot")
    reading = cli("info", "--db", db, "--json").json["reading"]
    assert (reading["nulls"], reading["date_order"]) == (["-200"], "mdy")
