"""Models that release 0.2.0 trained on `rows.csv`, in which it found little of the time."""

import csv
import gzip
import io
from pathlib import Path

import pytest

from tests.sources.support import read, values
from tests.support import cli
from tnkf_stream.sources.rows.conventions import Conventions

FOLDER = Path(__file__).with_name("stored_by_0.2.0")
ROWS = FOLDER / "rows.csv"


@pytest.fixture
def db(tmp_path):
    (tmp_path / "models.db").write_bytes(gzip.decompress((FOLDER / "models.db.gz").read_bytes()))
    return tmp_path / "models.db"


def means(text):
    return [float(row["prediction"]) for row in csv.DictReader(io.StringIO(text))]


def test_each_cell_is_read_as_it_was(db):
    reading = cli("info", "--db", db, "--model", "grid", "--json").json["reading"]
    row = values(read(ROWS, known=Conventions.from_state(reading)))[0]
    assert list(row) == ROWS.read_text().partition("\n")[0].split(",")
    assert (row["timestamp"], row["logged"]) == (1678665600, "2013-03-23T00:00:00")
    assert row["volume"] in ("1.40M", "60.58K")
    assert str(row["zoned"].tzinfo) == "America/Dawson"


def test_the_dual_solver_answers_as_it_did(db):
    answers = means(cli("predict", ROWS, "--db", db, "--model", "dual").out)
    assert answers == pytest.approx(means((FOLDER / "dual_answers.csv").read_text()), rel=1e-6)


def test_quarters_that_were_learned_as_categories_stay_so(db, tmp_path):
    before = cli("info", "--db", db, "--model", "grid", "--json").json["columns"]
    (tmp_path / "new.csv").write_text("quarter,shop\n2024Q1,Mill\n2024Q4,Mill\n")
    first, fourth = means(cli("predict", tmp_path / "new.csv", "--db", db, "--model", "grid").out)
    assert fourth > first + 1
    cli("resume", ROWS, "--db", db, "--model", "grid")
    assert cli("info", "--db", db, "--model", "grid", "--json").json["columns"] == before
    assert (before["quarter"], before["timestamp"]) == ("category", "number")
