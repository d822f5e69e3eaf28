"""ARFF, by its header and by Weka's rules for a line."""

import pytest

from tests.sources.support import read, rejections, values


def arff(text_file, attribute, data):
    header = f"@relation r\n@attribute {attribute}\n@attribute y numeric % a note\n@data\n"
    return text_file(header + data + "\n", "a.arff")


@pytest.mark.parametrize(
    ("attribute", "data", "cell"),
    [
        ('a date "yy-MM-dd"', "20-01-13,1", "2020-01-13T00:00:00"),
        ("a DATE 'MM/dd/yyyy hh:mm a'", "'01/02/2020 03:04 PM',1", "2020-01-02T15:04:00"),
        ("a date yyyyMMdd", "20200102,1", "2020-01-02T00:00:00"),
        (
            "a date \"yyyy-MM-dd'T'HH:mm:ssZ\"",
            "2020-01-02T03:04:05+0100,1",
            "2020-01-02T03:04:05+01:00",
        ),
        ("a date", "2020-01-02T03:04:05,1", "2020-01-02T03:04:05"),
        ("a {NA,EU}", "NA,1", "NA"),
        ("a {NA,EU}", "?,1", None),
        ("a{'?',b}", "'?',1", "?"),
        ("a {007,7}", "007,1", "007"),
        ("a string", r"'it\'s 5%, {or}\tso',1", "it's 5%, {or}\tso"),
        ("a string", '"two words"\t1 % a note, with a comma', "two words"),
        ("a {no way, yes}", "no way, 1", "no way"),
        ("a {no way, yes}", "{1 1}", "no way"),
        ("a {yes, no way}", "{0 no way, 1 1}", "no way"),
        (r"a {'\'(-inf-5]\'',b}", "{1 1}", "'(-inf-5]'"),
        ("a real", "2.5   1", 2.5),
        ("a real", ",1", None),
    ],
)
def test_a_cell_is_read_as_declared(text_file, attribute, data, cell):
    assert values(read(arff(text_file, attribute, data))) == [{"a": cell, "y": 1}]


def test_a_name_may_hold_an_escaped_quote(text_file):
    path = arff(text_file, r"'driver\'s age' numeric", "30,1")
    assert values(read(path)) == [{"driver's age": 30, "y": 1}]


def test_weights_are_a_column_in_which_the_other_rows_have_1(text_file):
    path = arff(text_file, "a real", "1,2\n3,4, {5}\n{1 7}, {0.5} % light")
    assert [tuple(row.values()) for row in values(read(path))] == [
        (1, 1, 2),
        (5, 3, 4),
        (0.5, 0, 7),
    ]


@pytest.mark.parametrize("line", ["{2 1}", "{-1 1}", "{0}", "{0 1", "1", "1,2,{"])
def test_a_broken_row_costs_no_other(text_file, line):
    batches = read(arff(text_file, "a real", f"{line}\n3,4"))
    assert [where for where, _ in rejections(batches)] == ["a.arff line 5"]
    assert values(batches)[1] == {"a": 3, "y": 4}
