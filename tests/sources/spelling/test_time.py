"""Time as loggers, meters and statisticians write it."""

import datetime as dt
from zoneinfo import ZoneInfo

import pyarrow as pa
import pytest

from tests.sources.support import drain, meanings, read, save, stored, values
from tnkf_stream.errors import InputError
from tnkf_stream.features.table import Table
from tnkf_stream.sources.files.opening import open_source, reopen_source
from tnkf_stream.sources.rows.batch import Batch
from tnkf_stream.sources.rows.column_types import concatenate
from tnkf_stream.sources.rows.conventions import Conventions
from tnkf_stream.sources.rows.json_rows import batch_from_dicts
from tnkf_stream.sources.rows.options import ReadOptions
from tnkf_stream.sources.rows.reading import Reading
from tnkf_stream.sources.spelling.cells import read_batch, read_dict
from tnkf_stream.sources.spelling.judging import find_conventions

HOUR = dt.timedelta(hours=1)
HOURS = [dt.datetime(2023, 3, 13) + n * HOUR for n in range(100)]
DAYS = [dt.datetime(2023, 3, 13) + 24 * n * HOUR for n in range(40)]
MONTHS = [dt.datetime(2010 + n // 12, n % 12 + 1, 1) for n in range(36)]
QUARTERS, YEARS = MONTHS[::3], [dt.datetime(2001 + n, 1, 1) for n in range(12)]


def unix(moment):
    return int(moment.replace(tzinfo=dt.UTC).timestamp())


def table(header, spell, moments):
    cell = spell if callable(spell) else lambda moment: format(moment, spell)
    return f"{header},y\n" + "".join(f"{cell(at)},{n}.5\n" for n, at in enumerate(moments))


def instants(batches, name):
    return Table.stack([Table.from_arrow(each.rows) for each in batches]).instants[name].tolist()


@pytest.mark.parametrize(
    ("name", "spell", "moments"),
    [
        ("at", "%y.%m.%d %H:%M:%S", HOURS),
        ("at", "%y/%m/%d", DAYS),
        ("at", "%y.%m.%d", MONTHS),
        ("at", "%y.%m.%d", DAYS[::-1]),
        ("at", "%d.%m.%y", DAYS),
        ("at", "%d.%m.%y", MONTHS),
        ("at", "%d.%m.%y", YEARS),
        ("timestamp", unix, HOURS),
        ("time", lambda at: 1000 * unix(at), HOURS),
        ("createdAt", lambda at: f"{unix(at)}.000", HOURS[::2] + HOURS[1::2]),
        ("ts", lambda at: 10**9 * unix(at), HOURS),
        ("MESS_DATUM", "%Y%m%d%H", HOURS),
        ("TIMESTAMP_START", "%Y%m%d%H%M", HOURS),
        ("date", "%Y%m%d", DAYS),
        ("month", "%Y%m", MONTHS),
        ("x", "%Y%m%d:%H%M", HOURS),
        ("x", "%Y%m%d_%H%M%S", HOURS),
        ("x", "%Y%m%d %H:%M", HOURS),
        *(("x", form, MONTHS) for form in ("%b-%y", "%Y-%m", "%YM%m", "%m/%Y", "%Y %b")),
        ("x", lambda at: f"{at.year}Q{at.month // 3 + 1}", QUARTERS),
        ("x", lambda at: f"Q{at.month // 3 + 1} {at.year}", QUARTERS),
        ("x", "%G-W%V", DAYS[::7]),
        ("x", lambda at: f"{at:%d.%m.%Y %H:%M} - {at + HOUR:%d.%m.%Y %H:%M} (CET)", HOURS),
        ("x", lambda at: f"{at:%Y-%m-%d %H:%M} – {at + HOUR:%H:%M}", HOURS),
        ("x", lambda at: f"{at.isoformat()}/{(at + HOUR).isoformat()}", HOURS),
        ("x", lambda at: f"{at - HOUR:%Y-%m-%d} {(at - HOUR).hour + 1}:00", HOURS),
    ],
)
def test_a_column_of_times(text_file, name, spell, moments):
    assert instants(read(text_file(table(name, spell, moments))), name) == [*map(unix, moments)]


@pytest.mark.parametrize(
    ("header", "spell", "moments"),
    [
        ("Date,Time", "%d/%m/%Y,%H:%M", HOURS),
        ("day,at", "%Y%m%d,%I:%M %p", HOURS),
        ("Date,Time", lambda at: f"{at - HOUR:%Y-%m-%d},{(at - HOUR).hour + 1}:00", HOURS),
        ("Date,slot", lambda at: f"{at:%Y-%m-%d,%H:%M} - {at + HOUR:%H:%M}", HOURS),
        ("dteday,hr", "%Y-%m-%d,%H", HOURS),
        ("Date,Hour", lambda at: f"{at:%Y-%m-%d},{at.hour + 1}", HOURS),
        ("year,month,day,hour", "%Y,%m,%d,%H", HOURS),
        ("Year,Month", "%Y,%B", MONTHS),
        ("Year,Quarter", lambda at: f"{at.year},Q{at.month // 3 + 1}", QUARTERS),
        ("Year", "%Y", YEARS * 2),
    ],
)
def test_a_time_in_parts_is_one_moment_every_way_in(text_file, header, spell, moments):
    text = table(header, spell, moments)
    batches = read(text_file(text))
    name = header.replace(",", "+") if "," in header else f"{header} (date)"
    assert instants(batches, name) == [*map(unix, moments)]
    known = Conventions.from_state(stored(batches[0].conventions.state()))
    assert read_batch(batches[0], known)[0].rows == batches[0].rows
    first, *_, last = text.splitlines()
    assert instants(read(text_file(f"{first.upper()}\n{last}\n"), known=known), name) == [
        unix(moments[-1])
    ]
    row = dict(zip(first.split(","), last.split(","), strict=True))
    assert read_dict(row, known)[0][name] == moments[-1]


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (table("phone", unix, HOURS), {}),
        (table("time", unix, HOURS[:9] + HOURS[9::-1]), {}),
        (table("timestamp", unix, HOURS), {"reserved": ("Timestamp",)}),
        (table("year,month", "%Y,%m", MONTHS), {"reserved": ("year",)}),
        (table("year", "%Y", YEARS[::2] + YEARS[::-2]), {}),
        (table("day", "%b-%d", DAYS), {}),
    ],
)
def test_what_only_looks_like_a_time_is_not_one(text_file, text, options):
    known = read(text_file(text), **options)[0].conventions
    assert "date" not in {style.kind for style in known.columns.values()}


@pytest.mark.parametrize(("header", "spell"), [("day,at", "%Y-%m-%d,%H:%M"), ("timestamp", unix)])
def test_a_server_that_began_with_rows_already_read_takes_raw_ones_too(text_file, header, spell):
    text = table(header, spell, HOURS)
    sent = read(text_file(text))[0].rows
    known = find_conventions(sent, Reading("the socket"))
    raw = dict(zip(*(line.split(",") for line in text.splitlines()[:2]), strict=True))
    for rows in (batch_from_dicts([raw]), concatenate([batch_from_dicts([raw]), sent])):
        got = instants([read_batch(Batch(rows), known)[0]], header.replace(",", "+"))
        assert got == [*map(unix, [HOURS[0], *HOURS])][: len(rows)]


@pytest.mark.parametrize("moments", [DAYS[:10], HOURS[:10]])
def test_dates_that_could_start_with_the_year_get_a_notice_and_a_flag(text_file, caplog, moments):
    path = text_file(table("at", "%y.%m.%d %H:%M", moments))
    assert values(read(path))[0]["at"].startswith("2013-03-23")
    assert "--date-order ymd" in caplog.text
    assert instants(read(path, date_order="ymd"), "at") == [*map(unix, moments)]
    with pytest.raises(InputError, match="day first or month first"):
        read(text_file("at,y\n01/02/2024,1\n"), date_order="ymd")


@pytest.mark.parametrize(
    ("name", "spell", "options"),
    [
        ("x", "%j of %Y %Hh", {"time_format": "%j of %Y %Hh"}),
        ("x", "%y%m%d%H", {"time_format": "%y%m%d%H", "time": "x"}),
        ("x", unix, {"time_format": "unix", "time": "x"}),
        ("x", unix, {"time": "X"}),
    ],
)
def test_flags_say_the_rest_and_a_position_keeps_them(text_file, name, spell, options):
    source = open_source(text_file(table(name, spell, HOURS)), ReadOptions(**options))
    first = source.read(30)
    source.close()
    rest = drain(reopen_source(stored(source.position())))
    assert instants([first, *rest], name) == [*map(unix, HOURS)]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"time_format": "yyyy-MM-dd"}, "codes of strptime"),
        ({"time_format": "%Y %Q"}, "codes of strptime"),
        ({"time_format": "%Y|%m"}, "no column fits"),
        ({"time_format": "%Y|%m", "time": "at"}, "'Mar 2023' in column 'at' does not fit"),
    ],
)
def test_a_time_format_that_cannot_serve_is_refused(text_file, options, message):
    with pytest.raises(InputError, match=message):
        read(text_file(table("at", "%b %Y", DAYS)), **options)


@pytest.mark.parametrize("months", [1, 12])
@pytest.mark.parametrize("zone", ["America/Los_Angeles", "America/Mazatlan", "Europe/Istanbul"])
def test_the_hour_stays_as_written_whatever_the_first_rows_showed(text_file, zone, months):
    moments = [
        dt.datetime(2012 + n // 36, n // 3 % 12 + 1, 1 + n % 3 * 13, 9, tzinfo=ZoneInfo(zone))
        for n in range(36 * 30)
    ]
    known = read(text_file(table("at", str, moments[: 3 * months])))[0].conventions
    batches = read(text_file(table("at", str, moments)), known=known)
    assert {row["at@hour"] for row in meanings(batches)} == {9}
    assert instants(batches, "at") == [moment.timestamp() for moment in moments]


def test_pandas_periods_in_parquet_are_their_first_instants(tmp_path):
    pd = pytest.importorskip("pandas")
    frame = pd.DataFrame({"at": pd.period_range("2010-01", periods=36, freq="M"), "y": 1})
    path = save(tmp_path / "t.parquet", pa.Table.from_pandas(frame))
    assert instants(read(path), "at") == [*map(unix, MONTHS)]
