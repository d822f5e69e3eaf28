import sys
from pathlib import Path
from xml.etree import ElementTree

import matplotlib
import numpy as np
import pyarrow as pa
import pytest
from matplotlib.image import imread

from tests.support import (
    classification_table,
    cli,
    cli_error,
    regression_table,
    wandering_table,
    write_parquet,
)
from tnkf_stream import DualTNKFRegressor, SnapshotStore, TNKFRegressor
from tnkf_stream.plots.report import draw
from tnkf_stream.store.reader import ModelReader
from tnkf_stream.training.loop.run import Run


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


def train(table, *flags):
    return cli("train", write_parquet("data.parquet", table), "--json", *flags).json


def panels(key=None):
    """Return the page's axes by the first word or two of their titles."""
    with ModelReader("tnkf.db", "default") as store, Run.load(store) as run:
        figure = draw(run, "default", key)
    titles = [axes.get_title("left") or axes.get_title() for axes in figure.axes]
    names = [" ".join(title.split(" (")[0].split(",")[0].split()[:2]) for title in titles]
    return dict(zip(names, figure.axes, strict=True))


def svg_texts(*flags):
    """Return each text of the SVG, which holds them as comments before their outlines."""
    cli("plot", "-o", "page.svg", *flags)
    parser = ElementTree.XMLParser(target=ElementTree.TreeBuilder(insert_comments=True))
    comments = ElementTree.parse("page.svg", parser).iter(ElementTree.Comment)
    return [comment.text.strip() for comment in comments]


def test_each_format_is_written_and_the_store_is_not(folder):
    train(regression_table(100))
    before = (folder / "tnkf.db").read_bytes()
    cli("plot")
    cli("plot", "-o", "page.PDF")
    assert imread("report.png").std() > 0.05
    assert (folder / "page.PDF").read_bytes().startswith(b"%PDF")
    assert (folder / "tnkf.db").read_bytes() == before


def test_regression_panels_show_the_run():
    table = regression_table(802)  # Two rows are not scored, and the rest fill whole windows.
    metrics = train(table)["metrics"]
    found = panels()
    rows, rmse = found["Learning curve"].lines[0].get_data()
    assert rows[-1] == 802
    assert np.sqrt(np.mean(rmse**2)) == pytest.approx(metrics["rmse"])
    targets = np.concatenate([line.get_ydata() for line in found["The last"].lines])
    assert sorted(targets) == sorted(table["y"].to_pylist()[-80:])
    levels, held = found["Interval calibration"].lines[0].get_data()
    assert held[np.isclose(levels, 0.95)] == pytest.approx([metrics["coverage"]])
    assert list(found)[-3] == "x0"
    x, effect = found["x0"].lines[-1].get_data()
    assert np.corrcoef(effect, np.sin(x))[0, 1] > 0.95
    assert np.ptp(found["x2"].lines[-1].get_ydata()) < 0.2 * np.ptp(effect)


def test_reliability_adds_up_to_the_accuracy():
    metrics = train(classification_table(300, labels="abc"))["metrics"]
    dots = panels()["Reliability"].collections[0]
    shares = dots.get_sizes() - 8
    assert np.average(dots.get_offsets()[:, 1], weights=shares) == pytest.approx(
        metrics["accuracy"]
    )
    assert any("effect on the log odds of" in text for text in svg_texts())


def test_dual_solver_shows_ranks_and_a_falling_norm():
    train(regression_table(128), "--solver", "dual", "--max-rank", "2")
    found = panels()
    assert {line.get_label(): max(line.get_ydata()) for line in found["TT ranks"].lines}["P"] == 2
    norms = found["Norm of"].lines[0].get_ydata()
    assert norms[-1] < norms[0]


def test_keyed_model_shows_the_effects_of_the_key_asked_for():
    x = np.random.default_rng(0).normal(size=400)
    sign = np.tile([1, -1], 200)
    train(pa.table({"k": np.where(sign > 0, "up", "down"), "x": x, "y": sign * x}), "--key", "k")
    assert "x" not in panels()
    for key, slope in {"up": 1, "down": -1}.items():
        line = panels(key)["x"].lines[-1]
        assert np.polyfit(*line.get_data(), 1)[0] == pytest.approx(slope, abs=0.2)
    assert "never seen the key" in cli_error("plot", "--key", "sideways")


def test_models_saved_from_python():
    table = regression_table(64)
    for name, model in {"default": TNKFRegressor(), "dual": DualTNKFRegressor()}.items():
        model.learn_many(table.drop_columns("y"), table["y"])
        SnapshotStore().save(model, name)
    assert sorted(panels()) == ["x0", "x1", "x2"]
    assert "saved from Python" in cli_error("plot", "--model", "dual")


def test_names_stay_text_even_where_the_user_has_turned_tex_on(monkeypatch):
    monkeypatch.setitem(matplotlib.rcParams, "text.usetex", True)
    words = [r"$\nope$", "a\x01b", "_low"] * 20
    train(pa.table({r"$\bad{$": words, r"$ a_^ $": [1.5, 2.5, 4.5] * 20}), "--model", "default")
    texts = svg_texts()
    assert {r"$\nope$", r"a\x01b", "_low", r"$ a_^ $"} <= set(texts)
    assert any(text.startswith(r"$\bad{$") for text in texts)


def test_characters_that_the_font_lacks_get_one_notice():
    train(regression_table(20).rename_columns(["温度", "b", "c", "y"]))
    assert cli("plot").err.count("font lacks") == 1


@pytest.mark.parametrize(
    "columns",
    [
        {"x": [1.5, 2.5, 0.5], "y": [2.5] * 3},
        {"x": [0.5, 1e300, 1.5, 2.5] * 10, "y": [0.5, 1.5, 2.5] * 13 + [1e150]},
    ],
    ids=["constant target", "huge values"],
)
def test_odd_runs_are_drawn(columns):
    train(pa.table(columns), "--task", "regression", "--target", "y")
    assert any(text.startswith("Model") for text in svg_texts())


def test_one_row_is_too_little():
    train(regression_table(1), "--target", "y")
    assert "learned too little" in cli_error("plot")


def test_mistakes_get_one_line(folder, monkeypatch):
    assert ".png, .svg or .pdf" in cli_error("plot", "-o", "page.jpg")
    assert "does not exist" in cli_error("plot", "-o", "absent/page.png")
    assert "is the store" in cli_error("plot", "-o", "a.png", "--db", "a.png")
    assert "tnkf.db" in cli_error("plot")
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    assert '-m pip install "matplotlib>=' in cli_error("plot")
    assert not list(folder.iterdir())


def test_distances_are_drawn_where_they_matter():
    cli("train", write_parquet("walk.parquet", wandering_table()), "--db", "walk.db")
    cli("plot", "--db", "walk.db", "-o", "walk.svg")
    assert "Error by distance" in Path("walk.svg").read_text()
