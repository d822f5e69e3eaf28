"""ARFF, libsvm, JSON arrays, zip archives and workbooks."""

import json
import sys
import zipfile

import pytest

from tests.sources.support import drain, numbered, read, rejections, save, stored, values
from tnkf_stream.errors import InputError
from tnkf_stream.sources.files.opening import open_source, reopen_source

ROWS = numbered(2500).to_pylist()
RELATIONS = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"


def write_zip(path, members):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return path


def write_workbook(path, rows):
    def cell(value):
        if isinstance(value, str):
            return f'<c t="inlineStr"><is><t>{value}</t></is></c>'
        if isinstance(value, tuple):  # A number in the format of a duration.
            return f'<c s="1"><v>{value[0]}</v></c>'
        return f"<c><v>{value}</v></c>"

    def relations(kind, target):
        relation = f'<Relationship Id="r1" Type="{RELATIONS}/{kind}" Target="{target}"/>'
        return f"<Relationships>{relation}</Relationships>"

    data = "".join(f"<row>{''.join(map(cell, row))}</row>" for row in rows)
    sheets = '<sheets><sheet name="A" sheetId="1" r:id="r1"/></sheets>'
    parts = {
        "_rels/.rels": relations("officeDocument", "xl/workbook.xml"),
        "xl/_rels/workbook.xml.rels": relations("worksheet", "worksheets/sheet1.xml"),
        "xl/workbook.xml": f'<workbook xmlns:r="{RELATIONS}">{sheets}</workbook>',
        "xl/styles.xml": '<styleSheet><cellXfs><xf numFmtId="0"/><xf numFmtId="46"/></cellXfs>'
        "</styleSheet>",
        "xl/worksheets/sheet1.xml": f"<worksheet><sheetData>{data}</sheetData></worksheet>",
    }
    return write_zip(path, parts)


def write(path, kind):
    if kind == "excel":
        pytest.importorskip("python_calamine")
        return write_workbook(path, [["Title"], list(ROWS[0]), *(row.values() for row in ROWS)])
    if kind.startswith("zip"):
        inner = save(path.with_name(kind[4:]), numbered(len(ROWS)))
        return write_zip(path, {f"data/{inner.name}": inner.read_bytes(), "README.md": "Hello"})
    header = "% note\n@RELATION t\n@attribute n integer\n@attribute 'town' string\n"
    texts = {
        "array": json.dumps(ROWS),
        "indented array": json.dumps(ROWS, indent=1, ensure_ascii=False),
        "indented objects": "\n".join(json.dumps(row, indent=1) for row in ROWS),
        "arff": f"{header}@attribute y real\n\n@data\n"
        + "".join("{n},'{town}',{y}\n".format(**row) for row in ROWS),
    }
    path.write_text(texts[kind], encoding="utf-8")
    return path


@pytest.mark.parametrize(
    "kind",
    ["array", "indented array", "indented objects", "arff", "zip t.csv", "zip t.parquet", "excel"],
)
def test_a_format_is_found_by_content_and_resumes_exactly(tmp_path, kind):
    source = open_source(write(tmp_path / "download", kind))
    first = [source.read(700), source.read(700)]
    first.append(source.read(700))
    position = stored(source.position())
    source.close()
    assert values([*first, *drain(reopen_source(position))]) == ROWS


def test_arff_rows_may_be_sparse_unknown_or_broken(text_file):
    header = "@relation r\n@attribute x numeric\n@attribute c {'no way',yes}\n@data\n"
    batches = read(text_file(header + "?,yes\n1,2,3\n{0 5}\n% note\n{0 ?, 1 yes}\n{}\n2,yes,\n"))
    assert [tuple(row.values()) for row in values(batches)] == [
        *((None, "yes"), (None, None), (5, "no way")),
        *((None, "yes"), (0, "no way"), (2, "yes")),
    ]
    assert rejections(batches) == [("data.csv line 6", "not a row of 2 ARFF values")]


def test_libsvm_leaves_absent_features_missing_and_its_label_last(text_file):
    batches = read(text_file("+1 1:0.5  3:2 # note\n-1 qid:4 2:1\n1 2:x\n-1\n", "data.txt"))
    assert batches[0].rows.to_pydict() == {
        "1": [0.5, None, None, None],
        "3": [2, None, None, None],
        "2": [None, 1, None, None],
        "target": [1, -1, None, -1],
    }
    assert [where for where, _ in rejections(batches)] == ["data.txt line 3"]


def test_several_libsvm_labels_are_no_decimal(text_file):
    batches = read(text_file("1,2 1:0.5\n3 2:1\n", "a.libsvm"))
    assert batches[0].rows["target"].to_pylist() == [None, 3]
    assert "several labels" in rejections(batches)[0][1]


def test_an_odd_cell_in_a_workbook_costs_only_its_row(tmp_path, caplog):
    pytest.importorskip("python_calamine")
    rows = [["x", "y"], [(0.5,), 1], [(1e10,), 2], [(1,), 3]]
    assert values(read(write_workbook(tmp_path / "a.xlsx", rows))) == [
        *({"x": 43_200, "y": 1}, {"x": None, "y": None}, {"x": 86_400, "y": 3})
    ]
    assert "line 3 has a date or a duration" in caplog.text


def test_a_large_vocabulary_comes_in_narrow_batches_that_resume_exactly(text_file):
    lines = (" ".join([str(row), *(f"{50 * row + n}:1" for n in range(50))]) for row in range(400))
    source = open_source(text_file("\n".join(lines), "words.svm"))
    batches = [source.read(1000), source.read(30)]
    source.close()
    batches += drain(reopen_source(stored(source.position())))
    assert [y for batch in batches for y in batch.rows["target"].to_pylist()] == list(range(400))
    assert max(batch.rows.num_columns for batch in batches) <= 4096


def test_a_number_and_a_time_are_no_libsvm(text_file):
    assert list(values(read(text_file("5 12:30\n6 13:45\n", "a.txt")))[0]) == [
        "column_1",
        "column_2",
    ]


def test_an_archive_of_several_tables_or_a_cut_one_is_refused(tmp_path):
    path = write_zip(tmp_path / "a.zip", {"train.csv": "x\n1\n", "test.csv": "x\n2\n"})
    with pytest.raises(InputError, match=r"holds 'train.csv', 'test.csv'"):
        read(path)
    path.write_bytes(path.read_bytes()[:-30])
    with pytest.raises(InputError, match="cut short"):
        read(path)


def test_a_workbook_without_the_extra_names_it(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "python_calamine", None)
    with pytest.raises(InputError, match=r"Excel workbook, which needs: .* pip install"):
        read(write_workbook(tmp_path / "a.xlsx", [["x"], [1]]))


def test_a_workbook_beside_other_data_is_passed_over(tmp_path):
    write_workbook(tmp_path / "codebook.xlsx", [["x"], [1]])
    assert values(read(save(tmp_path / "t.csv", numbered(3)).parent)) == ROWS[:3]
