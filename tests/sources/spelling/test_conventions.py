"""New data, read by the conventions of the data before it."""

import datetime as dt
from zoneinfo import ZoneInfo

import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.sources.support import drain, meanings, read, save, stored, values
from tnkf_stream.features.values import read_row
from tnkf_stream.sources.files.opening import open_source, reopen_source
from tnkf_stream.sources.rows.batch import Batch
from tnkf_stream.sources.rows.conventions import Conventions, Style
from tnkf_stream.sources.rows.json_rows import batch_from_dicts
from tnkf_stream.sources.spelling.cells import read_batch, read_dict

GERMAN = "x;y\n1.155,5;1\n808;2\n"
WORDS = "red,big,keep\nred,big,drop\nblue,small,keep\n"


def known_from(path, **options):
    return Conventions.from_state(stored(read(path, **options)[-1].conventions.state()))


@pytest.mark.parametrize(
    ("before", "flags", "new", "row", "notice"),
    [
        (GERMAN, {}, "x;y\n1.250;1\n", [1250, 1], None),
        (GERMAN, {}, "X\n1,25\n", [1.25], None),
        (GERMAN, {}, "x;y\n1.250;1\n2.5;1\n", [1250, 1], "does not have ','"),
        (GERMAN, {}, "x,y\n1.250,0.5\n", [1.25, 0.5], None),
        ("x,y\n1.5,1\n", {}, "x;y\n1,250;0,5\n", [1.25, 0.5], None),
        ("x,y\n1.5,1\n", {}, "x;y\n1,250;1\n", [1250, 1], "marking thousands"),
        ("x,y\n1,2\n", {"nulls": ("-200",)}, "x,y\n-200.0,-200\n", [None, None], None),
        ("x,y\nNA,2\n", {"nulls": ("",)}, "x,y\nNA,1\n", ["NA", 1], None),
        ("x,y\n13/01/24,1\n", {}, "x,y\n03/04/24,1\n", ["2024-04-03T00:00:00", 1], None),
        ("x,y\n13/01/24,1\n", {}, "x,y\n04/13/24,1\n", ["2024-04-13T00:00:00", 1], "order dmy"),
        ("x,y\n1 kg,1\n2 kg,2\n", {}, "x,y\n3 kg,1\n", [3, 1], None),
        ("x,y\n1 kg,1\n2 kg,2\n", {}, "x,y\n3 lb,1\n", [None, 1], "is not in 'kg'"),
        ("x,y\n1,1\n2,2\n", {}, "x,y\n$3,1\n", [3, 1], "has a unit"),
        ("x,y\n1,1\n2,2\n", {}, "x,y\nlots,1\n", ["lots", 1], "is not a number"),
        ("x,y\n0,1\n1,2\n", {}, "x,y\nY,1\n", [True, 1], None),
        ("x,y\nA1,1\nB2,2\n", {}, "x,y\n13/01/24,1\n", ["13/01/24", 1], None),
        ("x:y\n1:2\n", {"delimiter": ":"}, "x:y\n3:4\n", [3, 4], None),
        ("4,5\n1,2\n", {"header": True}, "4,5\n3,6\n", [3, 6], None),
        (WORDS, {}, "red,big\n", ["red", "big"], None),
    ],
)
def test_a_later_file(text_file, caplog, before, flags, new, row, notice):
    known = known_from(text_file(before), **flags)
    caplog.clear()
    assert list(values(read(text_file(new), known=known))[0].values()) == row
    assert notice in caplog.text if notice else not caplog.text


def test_the_state_keeps_its_columns_as_an_older_sender_reads_them(text_file):
    known = read(text_file("timestamp,town,y\n1678665600,Ede,1.5K\n"))[0].conventions
    state = stored(known.state())
    assert set().union(*state["columns"].values()) == {"kind", "convention", "unit", "zone"}
    assert Conventions.from_state(state) == known


def test_flags_override_what_is_known(text_file):
    known = known_from(text_file("x;d\n1.155,5;13/01/24\n"), nulls=("7",))
    path = text_file("x;d\n1.250;03/04/24\n7;-\n")
    rows = values(read(path, known=known, decimal=".", date_order="mdy", nulls=("9",)))
    assert rows == [{"x": 1.25, "d": "2024-03-04T00:00:00"}, {"x": 7, "d": None}]


def test_the_code_page_is_kept_for_what_is_not_utf8(text_file):
    known = known_from(text_file("x,y\nОмск,1\n".encode("cp1251")), encoding="cp1251")
    for encoding in ("cp1251", "utf-8"):
        path = text_file("x,y\nТула,1\n".encode(encoding))
        assert values(read(path, known=known))[0]["x"] == "Тула"


def test_without_a_header_one_column_fewer_is_the_target(text_file, tmp_path):
    known = known_from(text_file("1,2,3\n4,5,6\n"))
    (tmp_path / "new").mkdir()
    for name in "ab":
        (tmp_path / "new" / f"{name}.csv").write_text("7,8\n")
    rows = values(read(tmp_path / "new", known=known, target="column_1"))
    assert rows == [{"column_2": 7, "column_3": 8}] * 2


def test_a_folder_is_read_like_its_first_file_also_after_resuming(tmp_path):
    (tmp_path / "1.csv").write_text(GERMAN)
    (tmp_path / "2.csv").write_text("x;y\n1.250;1\n2.500;2\n")
    source = open_source(tmp_path)
    assert values([source.read(2), source.read(1)])[-1]["x"] == 1250
    source.close()
    assert values(drain(reopen_source(stored(source.position())))) == [{"x": 2500, "y": 2}]


@pytest.mark.parametrize("trained_on", ["t.parquet", "t.csv"])
@pytest.mark.parametrize("name", ["utc.parquet", "utc.csv"])
def test_the_same_instants_read_the_same_in_any_zone(tmp_path, trained_on, name):
    zone = "America/New_York"
    moments = [dt.datetime(2024, month, 1, 23, tzinfo=ZoneInfo(zone)) for month in range(1, 13)]
    local = pa.table({"at": pa.array(moments, pa.timestamp("us", zone)), "y": range(12)})
    known = known_from(save(tmp_path / trained_on, local))
    utc = local.set_column(0, "at", local["at"].cast(pa.timestamp("us", "UTC")))
    batches = read(save(tmp_path / name, utc), known=known)
    assert [row["at@hour"] for row in meanings(batches)] == [23] * 12
    assert [dt.datetime.fromisoformat(str(row["at"])) for row in values(batches)] == moments


CELLS = st.sampled_from(
    [
        *(None, True, 0, 1, 7, -200, -200.0, 1.125, 45293.5, "", " NA", "-", "Y", "no", "é", "1e3"),
        *("1.250", "1,250", "1,5", "2.5", "-200,0", "3 kg", "$4", "13:45", "2015-01", "inf", "007"),
        *("03/04/2024", "04/13/2024", "2024-01-01T05:00Z", "0001-01-01T00:00+05:00"),
        *(1678665600, "20240131", "23.03.14", "2024Q1", "1.40M", "1,250K", "EDE", "Jan-15"),
        *("2024-07-01T05:00+02:00", "2024-01-01 24:00"),
    ]
)
STYLES = st.sampled_from(
    [
        *(Style(), Style("text"), Style("time"), Style("boolean", None, ""), Style("number")),
        *(Style("number", ",", "kg"), Style("number", ".", ""), Style("date", "dmy", None, "")),
        *(Style("date"), Style("date", "mdy", None, "Asia/Tokyo")),
        *(Style("date", "ymd", zone=""), Style("date", zone="+01:00", zone_is_guessed=True)),
        *(Style("date", zone="UTC", form="unix"), Style("date", zone="", form="digits")),
        *(Style("number", ",", "", form="scaled"), Style("text", levels=("Ede",))),
    ]
)


@settings(max_examples=300, derandomize=True, deadline=None, database=None)
@given(st.lists(CELLS, min_size=1, max_size=4), STYLES, st.sampled_from([None, ("-200",)]))
def test_a_cell_means_the_same_alone_among_others_and_read_twice(cells, style, nulls):
    conventions = Conventions({"x": style}, nulls)
    rows = [{"x": cell} for cell in cells]
    alone = [read_row(read_dict(row, conventions)[0]) for row in rows]
    once = read_batch(Batch(batch_from_dicts(rows)), conventions)[0]
    assert meanings([once]) == [numbers | words for numbers, words in alone]
    assert meanings([read_batch(once, conventions)[0]]) == meanings([once])
