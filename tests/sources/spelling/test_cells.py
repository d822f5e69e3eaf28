"""Numbers with a letter for their size, and levels in another spelling."""

import pytest

from tests.sources.support import read, values


def column(text_file, cells, **options):
    path = text_file("x;y\n" + "".join(f"{cell};1\n" for cell in cells))
    return read(path, **options)


@pytest.mark.parametrize(
    ("cells", "meant"),
    [
        (["1.40M", "60.58K", "-", "950", "2B"], [1_400_000, 60_580, None, 950, 2_000_000_000]),
        (["1,4M", "60,58k"], [1_400_000, 60_580]),
        (["$1.5bn", "($20M)"], [1_500_000_000, -20_000_000]),
        (["12B", "3B", "12B"], ["12B", "3B", "12B"]),
        ([f"{n}{seat}" for n in range(9) for seat in "AB"], None),
    ],
)
def test_a_letter_for_thousands_or_millions(text_file, cells, meant):
    assert [row["x"] for row in values(column(text_file, cells))] == (meant or cells)


def test_a_known_level_is_found_in_another_case_or_with_other_spaces(text_file, caplog):
    known = column(text_file, ["North Gate", "Harbour", "a", "Mill", "MILL"])[0].conventions
    new = ["HARBOUR", "north\u00a0 gate", "A", "MILL", "mill", "Pier"]
    assert [row["x"] for row in values(column(text_file, new, known=known))] == [
        *("Harbour", "North Gate", "A", "MILL", "mill", "Pier")
    ]
    assert "'HARBOUR' in column 'x' is read as the known value 'Harbour'" in caplog.text
