"""What the commands make of a file's time, levels and declarations, and what they say."""

import csv
import datetime as dt
import io
import math
from pathlib import Path

import pytest

from tests.support import cli, cli_error, stored
from tnkf_stream import iter_source

HOURS = [dt.datetime(2023, 3, 13) + dt.timedelta(hours=n) for n in range(120)]


def write(name, header, spell, moments=HOURS):
    rows = (f"{spell(at)},{50 + 10 * math.sin(at.hour * math.pi / 12):.2f}\n" for at in moments)
    Path(name).write_text(f"{header},load\n" + "".join(rows))
    return name


def answers(*arguments):
    return list(csv.DictReader(io.StringIO(cli("predict", *arguments).out)))


def roles(*arguments):
    found = cli("train", *arguments, "--dry-run", "--json").json
    return {each["name"]: (each["role"], each["read_as"]) for each in found["columns"]}


def test_a_file_that_is_newest_first_gives_the_model_of_the_sorted_one():
    cli("train", write("up.csv", "at", str), "--db", "up.db")
    down = write("down.csv", "at", str, HOURS[::-1])
    assert "oldest first" in cli("train", down, "--db", "down.db", "--limit", 50).err
    cli("resume", "--db", "down.db")
    assert stored("down.db") == stored("up.db")


@pytest.mark.parametrize(
    ("header", "spell"),
    [
        ("Date,Time", "{:%d.%m.%Y,%H:%M}".format),
        ("timestamp", lambda at: int(at.replace(tzinfo=dt.UTC).timestamp())),
    ],
)
def test_a_time_that_is_copied_as_an_id_is_still_read(header, spell):
    first = header.split(",")[0]
    cli("train", write("a.csv", header, spell, HOURS[:100]), "--time", first)
    new = write("b.csv", header, spell, HOURS[100:])
    plain, copied = answers(new), answers(new, "--id", first)
    assert [row["prediction"] for row in copied] == [row["prediction"] for row in plain]
    assert float(plain[2]["prediction"]) == pytest.approx(60, abs=3)
    assert copied[0][first] == str(spell(HOURS[100])).split(",")[0]


def test_predict_counts_the_levels_that_it_has_never_seen():
    cli("train", write("a.csv", "shop", lambda at: ("Mill", "Harbour")[at.hour < 12]))
    Path("b.csv").write_text("shop\nHarbour\nHARBOUR\nPier\nPier\nDock\n")
    result = cli("predict", "b.csv")
    assert "'shop' has 2 values that the model has never seen, in 3 rows: 'Pier'" in result.err
    assert len({*result.out.splitlines()[1:3]}) == 1
    assert "never seen" not in cli("predict", "a.csv").err


def test_an_arff_header_gives_the_task_the_codes_and_the_weights():
    classes = ",".join(map(str, range(26)))
    header = f"@relation r\n@attribute zip {{3,5}}\n@attribute c {{{classes}}}\n@data\n"
    Path("a.arff").write_text(header + "".join(f"3,{n},{{{n % 2}}}\n" for n in range(26)))
    assert roles("a.arff") == {
        "row_weight": ("weight", "number"),
        "zip": ("feature", "category"),
        "c": ("target", "class"),
    }
    assert cli("train", "a.arff", "--json").json["rows"] == 13
    assert next(iter_source("a.arff")) == ({"zip": 3}, 0)


def test_a_dry_run_says_how_each_column_is_read_and_stores_nothing():
    write("a.csv", "id,Date,Time", lambda at: f"{at:%d%H,%d/%m/%Y,%H:%M}")
    with Path("a.csv").open("a") as file:
        file.write("1,18/03/2023,00:00,\n2,18/03/2023\n")
    lines = [" ".join(line.split()) for line in cli("train", "a.csv", "--dry-run").out.splitlines()]
    assert lines[1:] == [
        "Date+Time feature date, from 'Date', 'Time' 2023-03-13T00:00:00",
        "id left out number 1300",
        "Date part of the time date, day first 2023-03-13T00:00:00",
        "Time part of the time time of day 00:00:00",
        "load target number 50",
        "",
        "Would learn 120 rows and skip 2. Nothing was stored.",
        "a.csv line 122 the target is missing",
        "a.csv line 123 the table has 4 columns but this row has 2",
    ]
    assert [path.name for path in Path().iterdir()] == ["a.csv"]
    assert cli("train", "a.csv", "--dry-run", "--json", "--limit", 7).json["rows"] == 7
    assert "needs a file" in cli_error("train", "tcp://127.0.0.1:0", "--dry-run")


def test_roles_follow_the_time_into_its_joined_column():
    path = write("a.csv", "Date,Time,x", "{:%Y-%m-%d,%H:%M,%H}".format)
    assert roles(path, "--time", "time")["Date+Time"][0] == "time"
    assert roles(path, "--features", "Date")["Date+Time"][0] == "feature"
    assert "Date+Time" not in roles(path, "--ignore", "x,Time")


def test_days_without_a_year_are_categories():
    days = [HOURS[0] + dt.timedelta(days=n % 9) for n in range(40)]
    cli("train", write("a.csv", "day", "{:%b-%d}".format, days), "--task", "regression")
    assert cli("info", "--json").json["columns"] == {"day": "category"}


@pytest.mark.parametrize("flags", [(), ("--target", "y")], ids=["inferred", "named"])
def test_a_target_that_is_skipped_is_not_said_to_be_a_category(tmp_path, text_file, flags):
    lines = [f"{n % 17},{'oops' if n == 60 else n % 17 * 2.5}\n" for n in range(200)]
    said = cli("train", text_file("x,y\n" + "".join(lines)), "--db", tmp_path / "m.db", *flags).err
    assert "line 62: the target 'oops' is not a finite number" in said
    notices = [line for line in said.splitlines() if "categories" in line]
    assert all(line.endswith("in the target, they skip the row") for line in notices)
    assert len(notices) == (not flags)
