"""The manual's examples run, its links lead somewhere, and it covers the public names."""

import re
import shlex
import shutil
from contextlib import ExitStack
from pathlib import Path

import numpy as np
import pytest
from matplotlib.image import imread

import tnkf_stream
from tests.service.support import command
from tests.support import cli, regression_table, wait_until

ROOT = Path(__file__).resolve().parents[1]
NUMBER = re.compile(r"(\d+(?:\.\d+)?)")
PAGES = {
    page.relative_to(ROOT).as_posix(): page.read_text(encoding="utf-8")
    for page in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
}


def blocks(text, language):
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.MULTILINE | re.DOTALL)


def anchors(text):
    titles = re.findall(r"^#+ (.+)$", text, re.MULTILINE)
    return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(PAGES[page], "python")])
def test_the_python_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for code in blocks(PAGES[page], "python"):
        exec(compile(code, page, "exec"), names)


def test_the_protocols_producers_deliver_their_rows(server):
    names, table = {}, regression_table(30)
    for code in blocks(PAGES["docs/protocol.md"], "python"):
        exec(compile(code, "protocol.md", "exec"), names)
    address = "127.0.0.1", int(server.address.rpartition(":")[2])
    names["send_table"](address, table)
    server.wait_for(rows=30)
    for count in (10, 25, 25):
        assert names["send_once"](address, "till-7", table.to_pylist()[:count]) == count
    assert server.post("/snapshot")["rows"] == 30 + 25


def test_the_readmes_commands_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "examples", "examples")
    text = "".join(blocks(PAGES["README.md"], "sh"))
    commands = re.findall(r"\.venv/bin/tnkf-stream ([^#\n]+)", text)
    assert len(commands) >= 4
    first, *_ = [cli(*shlex.split(line)) for line in commands]
    assert_shown(first.err + first.out, blocks(PAGES["README.md"], "text")[0])
    assert (tmp_path / "predictions.csv").read_text().startswith("prediction,variance")


def test_ci_runs_both_of_the_readmes_commands():
    commands = [block.strip() for block in blocks(PAGES["README.md"], "sh") if "-m venv" in block]
    script = (ROOT / ".ci" / "run").read_text(encoding="utf-8")
    assert re.findall(r'^readme_\w+="(.*)"$', script, re.MULTILINE) == commands
    assert len(commands) == 2


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    prose = re.sub(r"^    .*$", "", PAGES[page], flags=re.MULTILINE)
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = ((ROOT / page).parent / path).resolve() if path else ROOT / page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target.read_text(encoding="utf-8")), anchor


def test_the_readme_lists_every_page():
    assert not [page for page in PAGES if page != "README.md" and page not in PAGES["README.md"]]


def test_every_public_name_is_in_the_manual():
    pinned = (ROOT / "tests" / "public_surface.txt").read_text(encoding="utf-8")
    methods = re.findall(r"^[A-Zc][\w()]+\.(\w+)$", pinned, re.MULTILINE)
    words = set(re.findall(r"\w+", " ".join(PAGES.values())))
    assert not {*tnkf_stream.__all__, *methods} - words


def assert_shown(printed, shown):
    """Hold output to the page's, in which "..." stands for any lines. Numbers may be 2% off."""
    parts = [NUMBER.split(part) for part in shown.split("...\n")]
    pattern = "(?:.*\n)*".join(NUMBER.pattern.join(map(re.escape, each[::2])) for each in parts)
    assert (found := re.fullmatch(pattern, printed)), printed
    numbers = [float(number) for each in parts for number in each[1::2]]
    assert list(map(float, found.groups())) == pytest.approx(numbers, rel=0.02)


def once_written(path):
    wait_until(lambda: path.exists() and path.read_text().endswith("\n"))
    return path.read_text()


def test_the_tutorial_shows_what_its_commands_give(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, address = PAGES["docs/tutorial.md"], "tcp://127.0.0.1:9000"
    exec(*blocks(text, "python"), {})
    steps = re.findall(r"^\$ (.*)\n((?:[^$].*\n)*)", "".join(blocks(text, "console")), re.MULTILINE)
    assert len(steps) == 8
    with ExitStack() as stack:
        for line, shown in steps:
            program, *words = shlex.split(line)
            if program == "cat":
                assert_shown(once_written(Path(*words)), shown)
            elif words[0] == "resume":
                words = re.sub(r"\b[89]000\b", "0", shlex.join(words)).split()
                live = stack.enter_context(command(tmp_path / "log", *words))
            else:
                result = cli(*(live.address if word == address else word for word in words))
                assert_shown(result.err + result.out, shown)
        assert live.http.get("/forecast?steps=12").is_success
    drawn, published = (imread(each) for each in ("next.png", ROOT / "docs/images/tutorial.png"))
    assert np.abs(drawn - published).mean() < 0.01
