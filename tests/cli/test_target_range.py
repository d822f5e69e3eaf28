import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from tests.service.support import command
from tests.support import classification_table, cli, cli_error, stored, write_parquet

X = np.random.default_rng(0).normal(size=300)
SHARES = pa.table({"x": X, "site": ["a", "b"] * 150, "y": (X + np.sin(50 * X) / 3).clip(0, 1)})
WILD = pa.table({"x": [0.5, 0.5], "site": ["a", "b"], "y": [-0.001, 4294967295.0]})


@pytest.fixture
def dirty(tmp_path):
    table = pa.concat_tables([SHARES[:100], WILD, SHARES[100:]])
    return write_parquet(tmp_path / "dirty.parquet", table)


def test_impossible_rows_leave_no_trace_in_the_model(db, dirty, tmp_path):
    cli("train", dirty, "--db", db, "--target-range", "0,1", "--limit", 50)
    report = cli("resume", "--db", db, "--json").json
    assert (report["rows"], report["skipped"]) == (300, 2)
    assert report["first_skipped"][1]["reason"].endswith("--target-range 0,1: it is 4294967295")
    cli("train", write_parquet(tmp_path / "c.parquet", SHARES), "--db", tmp_path / "clean.db")
    assert stored(db) == stored(tmp_path / "clean.db")
    assert cli("score", dirty, "--db", db, "--json").json["skipped"] == 2


@pytest.mark.parametrize("flags", [(), ("--key", "site")], ids=["single", "keyed"])
def test_a_stored_model_takes_a_range_and_gives_it_up(db, tmp_path, flags):
    data, out = write_parquet(tmp_path / "d.parquet", SHARES), tmp_path / "out.parquet"

    def highest():
        cli("predict", data, "--db", db, "-o", out, "--level", 0.99999, "--quantiles", "0.999999")
        names = "prediction", "lower", "upper", "quantile_0.999999"
        return max(max(column.to_pylist()) for column in pq.read_table(out).select(names).columns)

    cli("train", data, "--db", db, *flags)
    cli("resume", "--db", db, "--target-range", "0,1")
    assert highest() == 1
    assert cli("info", "--db", db, "--json").json["target_range"] == [0, 1]
    cli("resume", "--db", db, "--target-range", ",")
    assert highest() > 1


@pytest.mark.slow
def test_a_service_refuses_counts_and_bounds(db, tmp_path):
    arguments = "train", "tcp://127.0.0.1:0", "--serve", 0, "--db", db, "--target", "y"
    with command(tmp_path / "log", *arguments, "--target-range", "0,1") as server:
        rows = [{"features": {"x": n % 2}, "target": n % 2} for n in range(40)]
        assert "row 40: the target is" in server.refusal("/learn", [*rows, rows[0] | {"target": 2}])
        assert server.post("/learn", rows)["rows"] == 40
        cli("send", write_parquet(tmp_path / "wild.parquet", WILD), server.address)
        assert server.wait_for(skipped=2)["skipped_by_reason"]["target"] == 2
        queries = [{"features": {"x": x}} for x in (-9, 0.5, 9)]
        answers = [server.post("/predict?level=0.9999", each) for each in queries]
        for each in answers + server.post("/predict?level=0.9999", queries):
            assert 0 <= each["lower"] <= each["prediction"] <= each["upper"] <= 1


@pytest.mark.parametrize("text", ["1", "1,0", "1,1", "a,b", "nan,1", "0,1,2", ""])
def test_a_bad_range_creates_nothing(tmp_path, dirty, text):
    db = tmp_path / "m.db"
    assert "must be LOW,HIGH" in cli_error("train", dirty, "--db", db, "--target-range", text)
    assert not db.exists()


def test_classes_and_the_dual_solver_have_no_range(db, dirty, tmp_path):
    flags = "--db", db, "--target-range", "0,1"
    assert "only to --solver grid" in cli_error("train", dirty, *flags, "--solver", "dual")
    cli("train", write_parquet(tmp_path / "c.parquet", classification_table(30)), "--db", db)
    assert "needs a regression model" in cli_error("resume", *flags)
