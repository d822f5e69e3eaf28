"""Frames and dicts mean what files do."""

import datetime as dt
import os
import subprocess
import sys
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa
import pytest

from tnkf_stream.estimators.frames import read_frame
from tnkf_stream.features.table import Table, as_categories
from tnkf_stream.features.values import read_cells, read_row

APRIL = dt.datetime(2024, 4, 1)


@pytest.mark.parametrize(
    "text", ["2024-04", "2024Q2", "Apr-24", "1 April 2024", "01.04.2024", "20240401T0000"]
)
def test_text_is_a_moment_unless_it_is_kept_as_written(text):
    table = Table.from_rows([{"at": text}, {"at": "soon"}, {"at": APRIL}])
    assert table.row(0) == table.row(2) == read_row({"at": APRIL})
    kept, cells = as_categories(table, ["at"]), read_cells({"at": text})
    cells.keep_as_written(["at"])
    assert kept.row(0) == cells[:2] == ({}, {"at": text})
    assert [kept.row(1), kept.row(2)] == [table.row(1), table.row(2)]


@pytest.mark.parametrize("text", ["02/02/2024", "23.03.14", "A-12", "1.2.10", "2024-13"])
def test_text_that_takes_a_column_to_judge_is_a_word(text):
    assert read_row({"at": text}) == ({}, {"at": text})


@pytest.mark.parametrize("frequency", ["M", "Q", "Q-MAR", "Y-MAR", "W", "D", "h"])
def test_a_period_is_its_first_instant(frequency):
    pd = pytest.importorskip("pandas")
    table = read_frame(pd.DataFrame({"at": [pd.Period(APRIL, frequency), pd.NaT]}))
    assert [table.row(0), table.row(1)] == [read_row({"at": APRIL}), ({}, {})]


@pytest.mark.parametrize("year", [1960, 2024, 2040])
@pytest.mark.parametrize("zone", ["Europe/Oslo", "Australia/Lord_Howe"])
def test_a_zoned_column_has_the_clock_of_its_cells(zone, year):
    start = dt.datetime(year, 3, 20, tzinfo=dt.UTC)
    rows = [
        {"at": (start + dt.timedelta(minutes=50 * n)).astimezone(ZoneInfo(zone))}
        for n in range(700)
    ]
    table = read_frame(pa.Table.from_pylist(rows))
    assert [table.row(n) for n in range(700)] == [read_row(row) for row in rows]


def test_zones_need_no_files_of_the_system(tmp_path):
    code = (
        "import pyarrow as pa; from tnkf_stream.features.table import Table;"
        "at = pa.array([0], pa.timestamp('s', 'Europe/Oslo'));"
        "print(Table.from_arrow(pa.table({'at': at})).numbers['at@hour'])"
    )
    bare = os.environ | {"PYTHONTZPATH": "", "TZDIR": str(tmp_path)}
    assert subprocess.check_output([sys.executable, "-c", code], env=bare, text=True) == "[1.]\n"


@pytest.mark.parametrize("cells", [[1.5, 2.5], [1, 2], ["a", "b"], ["2024-04-01", "2024-04-02"]])
def test_a_masked_cell_is_missing(cells):
    plain = np.array([cells], "datetime64[D]" if "-" in str(cells) else None)
    row = read_frame(np.ma.array(plain, mask=[[True, False]])).row(0)
    assert row == read_row({"1": plain[0, 1]})


def test_a_polars_column_of_objects_is_read_by_its_values():
    pl = pytest.importorskip("polars")
    frame = pl.DataFrame({"x": pl.Series([1.5, "a", None], dtype=pl.Object), "n": [1, 2, 3]})
    assert [read_frame(frame).row(n) for n in range(3)] == [
        *(({"x": 1.5, "n": 1}, {}), ({"n": 2}, {"x": "a"}), ({"n": 3}, {}))
    ]
