import csv
import datetime as dt
import unicodedata

import pyarrow.parquet as pq
import pytest

from tests.sources.support import meanings, read, rejections, values
from tnkf_stream.errors import InputError
from tnkf_stream.features.values import read_row
from tnkf_stream.sources.rows.limits import MAX_COLUMNS, MAX_LINE_BYTES
from tnkf_stream.sources.rows.options import ReadOptions

CLEAN = "town,area,sold,y\nZürich,1234.5,true,-1.5\nEde,,false,2\nSão Tomé,80,true,3000.25\n"
HEADER, *LINES = CLEAN.splitlines()
EXPECTED = [
    {"town": "Zürich", "area": 1234.5, "sold": 1.0, "y": -1.5},
    {"town": "Ede", "sold": 0.0, "y": 2.0},
    {"town": "São Tomé", "area": 80.0, "sold": 1.0, "y": 3000.25},
]
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
SAVED = {
    "clean": CLEAN,
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
    },
    "one stray byte": CLEAN.encode().replace("ü".encode(), b"\xfc"),
    "decomposed": unicodedata.normalize("NFD", CLEAN),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", " | "),
    "aligned": CLEAN.replace(",,", ",NA,").replace("São Tomé", '"São Tomé"').replace(",", "   "),
    "spaces then a tab": "town area sold\ty\nZürich  1234.5 true\t-1.5\nEde NA  false\t2\n"
    '"São Tomé" 80 true\t\t3000.25\n',
    "decimal commas": EUROPEAN,
    "thousands points": EUROPEAN.replace("1234", "1.234").replace("3000", "3.000"),
    "thousands spaces": EUROPEAN.replace("1234", "1\u202f234"),
    "thousands commas": CLEAN.replace("1234.5", '"1,234.5"'),
    "accounting": CLEAN.replace("-1.5", "($1.50)").replace(",2\n", ",$2\n"),
    "minus sign": CLEAN.replace("-", "−"),
    "units": CLEAN.replace("1234.5", "1234.5 m²").replace("80", "80 m²"),
    "padded": CLEAN.replace(",", " , ").replace("Ede", '  "Ede"'),
    "quoted": "\n".join('"' + line.replace(",", '","') + '"' for line in CLEAN.splitlines()),
    "empty rows": CLEAN.replace("\nEde", "\n\n,,,\n  \nEde") + ",,,\n\n",
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "trailing delimiter on rows": "\n".join([HEADER, *(line + "," for line in LINES)]),
    "title": "Sales in 2024\n\n" + CLEAN,
    "padded title": "Sales,,,\nRows:,3,,\n,,,\n" + CLEAN,
    "comments": "# note, with a comma\n" * 150 + CLEAN,
    "group names": "Place,,Deal,\n" + CLEAN,
    "row of units": "\n".join([HEADER, ",m²,,k€", *LINES]),
    "row of no units": "\n".join([HEADER, ",-,,-", *LINES]),
    "units and statistics": "\n".join([HEADER, ",m²,,k€", ",Avg,Smp,Tot", *LINES]),
    "a wider title": "\n".join(["TOA5,Site,CR6,1,Std,CPU:a,2,Day", HEADER, ",m²,,k€", *LINES]),
    "a title as wide": "\n".join(["Logger,Site,v2,2024-01-01", HEADER, *LINES]),
    "a longer header": "\n".join([HEADER + ",Zone A", *LINES]),
    "wrapped lines": "".join(
        f'"{line}"\r\n' for line in CLEAN.replace("Ede", '""Ede""').split("\n")[:-1]
    ),
    "yes and no": CLEAN.replace("true", "Yes").replace("false", "no"),
    "excel hint": "sep=;\n" + EUROPEAN,
    "fenced": f"```csv\n{CLEAN}```\n",
    "upper case booleans": CLEAN.replace("true", "TRUE").replace("false", "False"),
    **{
        f"null {null}": CLEAN.replace(",,", f",{null},")
        for null in ("NA", " ?", "#N/A", "-", "None")
    },
}


@pytest.mark.parametrize("how", SAVED)
def test_a_file_as_people_save_it_means_the_same(text_file, how):
    batches = read(text_file(SAVED[how]))
    assert meanings(batches) == EXPECTED
    assert not rejections(batches)


@pytest.mark.parametrize(
    "spelling",
    [
        *("%Y-%m-%d %H:%M", "%Y/%m/%d %H:%M:%S", "%d/%m/%Y %H:%M", "%m/%d/%y %I:%M %p"),
        *("%d.%m.%Y %H:%M", "%d-%b-%Y %H:%M", '"%B %d, %Y %H:%M"', "%Y-%m-%d %H:%M:%S UTC"),
        *("%Y%m%dT%H%M%S", "%d.%m.%Y %H.%M.%S"),
    ],
)
def test_spellings_of_dates(text_file, spelling):
    moments = [dt.datetime(2024, 1, 2, 0, 5), dt.datetime(2024, 12, 31, 13, 45)]
    path = text_file("at,y\n" + "".join(f"{moment:{spelling}},1\n" for moment in moments))
    assert meanings(read(path)) == [read_row({"at": at, "y": 1})[0] for at in moments]


@pytest.mark.parametrize("cells", [("0:00", "1:30 PM"), ("00.00.00", "13.30.00")])
def test_a_time_of_day_gives_the_hour(text_file, cells):
    path = text_file("at,y\n{},1\n{},2\n".format(*cells))
    assert [row["at@hour"] for row in meanings(read(path))] == [0, 13.5]


@pytest.mark.parametrize("cell", ["2015-02", "Feb 2015", "01.02.15", "02/02/2015"])
def test_a_month_is_a_date_and_equal_readings_are_no_doubt(text_file, cell):
    assert values(read(text_file(f"at,y\n{cell},1\n")))[0]["at"].startswith("2015-02-0")


@pytest.mark.parametrize(
    ("text", "last"),
    [
        ("1.5\t2\n" * 3 + "3\t\t4\n", [3, 4]),
        ("1.5\t2\t3\n" * 3 + "3\t\t4\n", [3, None, 4]),
        ("Route 66\t1 May 2024\t2\n" * 3, ["Route 66", "2024-05-01T00:00:00", 2]),
    ],
)
def test_tabs_separate_alone_or_in_runs(text_file, text, last):
    assert list(values(read(text_file(text, "data.txt")))[-1].values()) == last


@pytest.mark.parametrize(
    ("text", "flag", "options", "value"),
    [
        ("a,y\n01/02/2024,1\n", "--date-order", {"date_order": "mdy"}, "2024-01-02T00:00:00"),
        ("a;y\n1.234;1\n", "--decimal", {"decimal": ","}, 1234),
        ("a;y\n1,234;1\n", "--decimal", {"decimal": ","}, 1.234),
        ("a\ty\n1,234\t1\n", "--decimal", {"decimal": "."}, 1234),
    ],
)
def test_what_is_ambiguous_names_the_flag_that_settles_it(text_file, text, flag, options, value):
    with pytest.raises(InputError, match=f"column 'a' .*{flag}"):
        read(text_file(text))
    assert values(read(text_file(text), **options))[0]["a"] == value


def test_another_column_can_settle_a_doubt(text_file):
    path = text_file("a;b;from;to\n1.234;0,5;01/02/2024;13/02/2024\n")
    assert values(read(path))[0]["a"] == 1234
    assert values(read(path))[0]["from"].startswith("2024-02-01")


def test_another_code_page(text_file, caplog):
    path = text_file("город,y\nОмск,1\n".encode("cp1251"))
    read(path)
    assert "--encoding" in caplog.text
    assert values(read(path, encoding="cp1251")) == [{"город": "Омск", "y": 1}]
    with pytest.raises(InputError, match="line 1 is not UTF-8"):
        read(path, encoding="utf8")


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("39, Clerk, <=50K\n50, ?, >50K\n", ["column_1", "column_2", "column_3"]),
        ("1,2,3\n4,5,6\n", ["column_1", "column_2", "column_3"]),
        ("?,a\n1,b\n2,c\n", ["column_1", "column_2"]),
        ("red,yes\nblue,no\nred,no\n", ["column_1", "column_2"]),
        ("colour,ripe\nblue,no\nred,no\n", ["colour", "ripe"]),
        ("0,1,2\n0.5,7,1\n", ["0", "1", "2"]),
        ("0,1,target\n0.5,7,1\n2,3,4\n", ["0", "1", "target"]),
        ("land,2019,2020,2021\nNL,5,7,6\n", ["land", "2019", "2020", "2021"]),
        (",x\n0,1.5\n1,2.5\n", ["Unnamed: 0", "x"]),
        ('"x" "y"\n"1" 2.5 3\n"2" 4.5 5\n', ["Unnamed: 0", "x", "y"]),
        ("# x y\n1.5 2\n2.5 3\n", ["x", "y"]),
        ("x,x,y\n1,2,3\n", ["x", "x_2", "y"]),
        ("y\n1\n2\n", ["y"]),
        ("tags,y\na;b,1\nc;d,2\n", ["tags", "y"]),
        ("1,5;2,5\n3,5;4,5\n", ["column_1", "column_2"]),
    ],
)
def test_headers_are_told_from_data(text_file, text, names):
    rows = values(read(text_file(text)))
    assert list(rows[0]) == names
    assert len(rows) == text.count("\n") - (names[0] != "column_1")


@pytest.mark.parametrize("is_padded", [False, True])
@pytest.mark.parametrize(
    "above",
    [
        "site,lat,lon,height,zone\nA7,52.5,13.4,38,GMT\nday,wind,y\n",
        "lat,lon,height\n52.5,13.4,38\n\nday,wind,y\n",
        "TOA5,Site,CR6,1,Std,CPU:a,2,Day\nday,wind,y\nTS,m/s,kW\n,Avg,Avg\n",
    ],
)
def test_facts_above_the_table_are_not_its_header(text_file, above, is_padded):
    lines = [*above.splitlines(), *(f"2024-01-{day},2.5,{day}" for day in range(10, 20))]
    text = "".join(line + "," * (7 - line.count(",")) * is_padded + "\n" for line in lines)
    rows = values(read(text_file(text)))
    assert (list(rows[0]), [row["y"] for row in rows]) == (["day", "wind", "y"], [*range(10, 20)])


def test_a_row_may_have_the_cell_that_most_rows_end_before(text_file):
    batches = read(text_file("x,y,event\n" + "1,2\n" * 200 + "3,4,Logged\n5\n"))
    assert values(batches)[-2] == {"x": 3, "y": 4, "event": "Logged"}
    assert [where for where, _ in rejections(batches)] == ["data.csv line 203"]


def test_one_column_of_quoted_cells_is_not_unwrapped(text_file):
    assert values(read(text_file('"x"\n"1,5"\n"2,5"\n'))) == [{"x": 1.5}, {"x": 2.5}]


def test_flags_overrule_what_is_guessed(text_file):
    path = text_file("9,9\n400,500\n1,2\n")
    assert values(read(path, header=True, skip_lines=1)) == [{"400": 1, "500": 2}]
    assert len(values(read(text_file("a,b\n1,2\n"), header=False))) == 2
    assert values(read(text_file("a:b\n1,5:2\n"), delimiter=":")) == [{"a": 1.5, "b": 2}]
    path = text_file("land,y\nNA,-999\nNL,1\n")
    assert values(read(path, nulls=("-999",)))[0] == {"land": "NA", "y": None}


@pytest.mark.parametrize(
    "wrong", [{"format": "xls"}, {"encoding": "base64"}, {"delimiter": "ab"}, {"decimal": ";"}]
)
def test_wrong_options_name_their_flag(wrong):
    with pytest.raises(InputError, match=f"--{next(iter(wrong))}"):
        ReadOptions(**wrong)


def test_a_column_keeps_its_meaning_after_many_whole_numbers(text_file, caplog):
    late = "2.5,a\n,a\nn/a,a\nlots,a\n0x10,a\n7,a\n"
    batches = read(text_file("x,y\n" + "1234567890,a\n" * 100_000 + late))
    assert sum(batch.rows.num_rows for batch in batches) == 100_006
    last = [row.get("x") for row in meanings(batches[-2:])[-7:]]
    assert last == [1234567890, 2.5, None, None, "lots", "0x10", 7]
    assert "line 100005: 'lots' in column 'x' is not a number" in caplog.text


def test_words_and_ids_stay_as_they_are(text_file):
    path = text_file("ID,pool,v,y\n007,None,1.2.10,1\n1.10,Big,1.2.11,2\nNA,-,1.3.10,3\n")
    assert values(read(path, verbatim=("id",))) == [
        {"ID": "007", "pool": "None", "v": "1.2.10", "y": 1},
        {"ID": "1.10", "pool": "Big", "v": "1.2.11", "y": 2},
        {"ID": "NA", "pool": "-", "v": "1.3.10", "y": 3},
    ]


def test_a_few_recurring_values_keep_their_unit(text_file):
    path = text_file("term,y\n36 months,1\n60 months,2\n36 months,3\n")
    assert [row["term"] for row in values(read(path))] == ["36 months", "60 months", "36 months"]


def test_each_bad_row_keeps_its_place_and_spoils_no_other(text_file):
    lines = ["a,b,y", "p,1,2", "q,1", 'r,"open,2', "s,3,4", '"two\nlines",5,6', "t,1,2,3"]
    lines += ["a,b,y", '12" pipe,7,8', "Total,16,20"]
    batches = read(text_file("\n".join(lines)))
    kept = [row["a"] for row in values(batches)]
    assert kept == ["p", None, None, "s", "two\nlines", None, None, '12" pipe', None]
    assert rejections(batches) == [
        ("data.csv line 3", "the table has 3 columns but this row has 2"),
        ("data.csv line 4", "a quote is never closed"),
        ("data.csv line 8", "the table has 3 columns but this row has 4"),
        ("data.csv line 9", "it repeats the header"),
        ("data.csv line 11", "it is a row of totals"),
    ]


def test_cells_of_several_lines_survive_the_edges_of_blocks(tmp_path):
    rows = [[n, f'say "{n}",\r\n' * (n % 7) + "end"] for n in range(12_000)]
    rows[6000][1] = "long\n" * 5000 + ("x" * 1000 + "\n") * 900 + "end"
    with (tmp_path / "t.csv").open("w", newline="") as file:
        csv.writer(file).writerows([["n", "text"], *rows])
    assert [list(row.values()) for row in values(read(tmp_path / "t.csv"))] == rows


def test_a_quote_that_never_closes_costs_one_row(text_file):
    batches = read(text_file('a,y\nb,1\n"c,2\n' + "d,3\n" * 100_000))
    assert rejections(batches) == [("data.csv line 3", "a quote is never closed")]
    assert sum(batch.rows.num_rows for batch in batches) == 100_002


def test_limits_on_lines_and_columns(text_file):
    with pytest.raises(InputError, match="longer than 16 MiB"):
        read(text_file("a,y\n1,2\n" + "x" * (MAX_LINE_BYTES + 10) + ",1\n"))
    with pytest.raises(InputError, match="16,384 columns"):
        read(text_file(("1," * (MAX_COLUMNS + 5) + "1\n") * 2))


def test_adult_as_published_equals_its_clean_copy(shared_data):
    rows = values(read(shared_data / "adult_head.csv"))
    assert len(rows) == 2000
    assert list(rows[0].values())[:3] == [39, "State-gov", 77516]
    clean = pq.read_table(shared_data / "adult.parquet")
    for index in (1, 13, 14):
        assert {list(row.values())[index] for row in rows} <= set(clean.column(index).to_pylist())
