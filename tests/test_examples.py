"""Runs each example and holds what it prints to what it claims."""

import re
import runpy
import sys
from importlib.util import find_spec
from pathlib import Path

import pyarrow.parquet as pq
import pytest
from matplotlib.image import imread

from benchmarks.live_brokers import MOSQUITTO
from tests.support import cli

ROOT = Path(__file__).resolve().parents[1]
EXAMPLES = sorted(path.stem for path in (ROOT / "examples").glob("*.py"))


@pytest.fixture
def printed(request, tmp_path, monkeypatch, capsys):
    """The output of the example that the test is named after, run in an empty folder."""
    script = str(ROOT / "examples" / f"{request.node.name.removeprefix('test_')}.py")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [script])
    runpy.run_path(script, run_name="__main__")
    return capsys.readouterr().out


def after(prefix, printed):
    """Return the numbers on the one line that starts with `prefix`, from there on."""
    (line,) = [line for line in printed.splitlines() if line.startswith(prefix)]
    return [float(number) for number in re.findall(r"-?\d+\.?\d*", line.removeprefix(prefix))]


@pytest.mark.parametrize("name", EXAMPLES)
def test_each_is_tested_and_listed(name):
    assert f"test_{name}" in globals()
    assert f"(../examples/{name}.py)" in (ROOT / "docs" / "examples.md").read_text("utf-8")


def test_make_data(printed):
    table = pq.read_table("example.parquet")
    assert f"{table.num_rows:,} rows" in printed
    assert table.equals(pq.read_table(ROOT / "examples" / "rides.parquet"))
    assert table["headwind_kmh"].null_count > 0
    assert cli("train", "example.parquet", "--json").json["metrics"]["r2"] > 0.97


def test_river_pipeline(printed):
    assert after("TNKF RMSE", printed)[0] < 0.6 * after("linear RMSE", printed)[0]
    mean, deviation = after("inside", printed)
    assert mean == pytest.approx(14.57, abs=0.7)  # Friedman's function at 0.5; its noise is 1.
    assert 0.8 < deviation < 1.4
    assert after("far outside", printed)[1] > 2 * deviation


def test_model_selection(printed):
    assert after("RMSE", printed)[0] < 2
    assert after("chosen", printed)[1] == 1  # The stream does not drift.


def test_forecasting(printed):
    ours, linear = (after(f"{name} RMSE, 1 to 3", printed) for name in ("TNKF", "linear"))
    assert len(ours) == 3
    assert all(a < 0.5 * b for a, b in zip(ours, linear, strict=True))


def test_drift_detector(printed):
    detected, changed = after("drift detected", printed)
    assert 0 <= detected - changed < 100
    assert after("restarted", printed)[0] < after("never restarted", printed)[0]


def test_stop_and_resume(printed):
    assert after("resuming", printed) == [700]
    assert "1250 of 1250 predictions equal" in printed


def test_live_socket(printed):
    _, early_lower, early_upper = after("after 10 rows", printed)
    prediction, lower, upper = after("after 1000 rows", printed)
    assert prediction == pytest.approx(1, abs=0.1)
    assert 0.25 < upper - lower < min(0.6, early_upper - early_lower)


@pytest.mark.slow
@pytest.mark.skipif(not (MOSQUITTO and find_spec("paho")), reason="it needs mosquitto and paho")
def test_sensor_alerts(printed):
    assert 0 <= after("alert on row", printed)[0] - after("pump-2 drifts", printed)[0] < 15
    assert printed.count("false alarm") < 6


def test_active_learning(printed):
    labels, rows, error = after("asking where unsure", printed)
    random_labels, _, random_error = after("asking at random", printed)
    assert labels == random_labels < rows / 10
    assert error < 0.8 * random_error


def test_paper_sinc(printed):
    for name in ("dual", "streaming"):
        rmse, _, inside = after(name, printed)
        assert rmse < 0.115
        assert inside > 98.5


def test_paper_spirals(printed):
    assert after("training points", printed) == [100]
    assert after("points halfway", printed)[0] > 99
    assert after("largest TT rank", printed) == [1]


def test_forecast_picture(printed):
    assert after("forecast", printed)[0] < 0.6 * after("last year", printed)[0]
    drawn, published = map(imread, ("forecast.png", ROOT / "docs/images/forecast.png"))
    assert abs(drawn - published).mean() < 0.01


def test_drift_picture(printed):
    before, wide, closed = (after(f"band {when}", printed)[0] for when in ("bef", "just", "at"))
    assert wide > 1.5 * max(before, closed)
    assert imread("drift.png").std() > 0.05
