"""Files of every kind through the real commands."""

import pyarrow as pa

from tests.sources.support import save
from tests.support import cli, cli_process, regression_table, stored


def test_every_format_gives_the_same_model(tmp_path):
    table = regression_table(60).add_column(0, "town", pa.array(["Zürich", None, "Ede"] * 20))
    european = tmp_path / "excel.txt"
    text = save(tmp_path / "t.tsv", table).read_text(encoding="utf-8")
    european.write_text("Flats\r\n\r\n" + text.replace("\t", " ; ").replace(".", ","), "utf-16")
    save(tmp_path / "parts" / "1.csv.gz", table.slice(0, 25))
    save(tmp_path / "parts" / "2.arrow", table.slice(25))
    paths = [save(tmp_path / name, table) for name in ("t.parquet", "t.jsonl.zst")]
    models = set()
    for index, path in enumerate([*paths, european, tmp_path / "parts"]):
        cli("train", path, "--db", tmp_path / f"{index}.db", "--limit", 31)
        cli("resume", "--db", tmp_path / f"{index}.db")
        models.add(stored(tmp_path / f"{index}.db"))
    assert len(models) == 1


def test_predict_gives_a_row_for_each_row_with_its_id(tmp_path, text_file):
    cli("train", save(tmp_path / "t.csv", regression_table(30)), "--db", tmp_path / "m.db")
    path = text_file("ref,X2,x1,x0\n007,1,2,3\nbroken\n=A1,3,?,1\n1.10,0,0,0\n")
    lines = cli("predict", path, "--db", tmp_path / "m.db", "--id", "ref").out.splitlines()
    assert [line.split(",")[0] for line in lines] == ["ref", "007", "", "'=A1", "1.10"]


def test_libsvm_is_learned_and_predicted_with_numbers_as_labels(tmp_path, text_file):
    rows = "".join(f"{'+1 1' if n % 2 else '-1 2'}:{n % 7 + 1} 3:1\n" for n in range(40))
    cli("train", text_file(rows, "t.svm"), "--db", tmp_path / "m.db")
    out = cli("predict", text_file("1:3 3:1\n", "new.svm"), "--db", tmp_path / "m.db").out
    assert out.splitlines()[0] == "prediction,probability_-1,probability_1"


def test_the_real_command_scores_a_libsvm_file(text_file):
    """Its reader brings River's utilities, which look for the pandas that `score` keeps out."""
    path = text_file("".join(f"{n / 7} 1:{n} {2 + n % 3}:1\n" for n in range(20)), "a.libsvm")
    cli("train", path)
    with cli_process("score", path) as process:
        out, err = process.communicate()
    assert "rmse" in out, err
