import json
import re
import shlex
from pathlib import Path

from tests.service.support import command, examples, training
from tests.support import classification_table
from tnkf_stream.service import bodies, guard, predicting, server
from tnkf_stream.service.app import route_names
from tnkf_stream.sources.sockets import listener, wire, wire_arrow
from tnkf_stream.sources.sockets.messages import FIRST_ROW_KEY, Hello, Reply
from tnkf_stream.training.loop.history import RECENT_ROWS

DOCS = Path(__file__).resolve().parents[2] / "docs"
SERVING, PROTOCOL = ((DOCS / name).read_text("utf-8") for name in ("serving.md", "protocol.md"))


def test_every_route_has_docs():
    found = route_names()
    assert "POST /predict" in found
    assert [route for route in found if f"| `{route}` |" not in SERVING] == []


def test_every_key_of_the_protocol_has_docs_and_the_examples_are_valid():
    for key in (*Hello.model_fields, *Reply.model_fields, FIRST_ROW_KEY):
        assert f"`{key}`" in PROTOCOL or f'"{key}"' in PROTOCOL
    replies = re.findall(r'\{"acknowledged": [^}]*\}', PROTOCOL)
    assert replies
    for reply in replies:
        assert Reply.model_validate_json(reply).model_dump(exclude_unset=True) == json.loads(reply)


def test_the_stated_limits_are_the_real_ones():
    for page, row in [
        (PROTOCOL, f"| A line | {wire.MAX_LINE_BYTES >> 20} MiB |"),
        (PROTOCOL, f"written out | {wire_arrow.MAX_MESSAGE_BYTES >> 20} MiB |"),
        (PROTOCOL, f"| Cells in an Arrow batch | {wire_arrow.MAX_CELLS:,} |"),
        (PROTOCOL, f"| Open connections | {listener.MAX_CONNECTIONS} |"),
        (SERVING, f"| Body | {bodies.MAX_BODY_BYTES >> 20} MiB, and "),
        (SERVING, f"| Rows in a request | {bodies.MAX_ROWS:,} |"),
        (SERVING, f"| Headers | {guard.MAX_HEADER_BYTES >> 10} KiB |"),
        (SERVING, f"the last {RECENT_ROWS:,} scored rows"),
        (SERVING, f"| Open connections | {server.MAX_CONNECTIONS} |"),
        (SERVING, f"{predicting.MAX_REMEMBERED:,} are remembered"),
    ]:
        assert row in page


def test_the_python_samples_run_against_the_first_command(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    first = re.search(r"^tnkf-stream (train .*)", SERVING, re.MULTILINE)[1]
    with command(tmp_path / "log", *re.sub(r":\d{4}", ":0", first).split()) as server:
        names = {}
        for code in re.findall(r"^```py\n(.*?)^```", SERVING, re.MULTILINE | re.DOTALL):
            code = code.replace("tcp://127.0.0.1:9000", server.address)
            exec(code.replace("http://127.0.0.1:8000", server.url), names)
            server.wait_for(rows=len(names["rows"]))
        assert server.status()["rows"] == len(names["rows"]) + 1
    assert names["answer"]["lower"] < 13 < names["answer"]["upper"]


def test_the_systemd_unit_starts_and_restarts(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    line = re.search(r"^ExecStart=\S+ ((?:.*\\\n)*.*)", SERVING, re.MULTILINE)[1]
    line = line.replace("\\\n", "").replace("${CREDENTIALS_DIRECTORY}", ".")
    arguments = shlex.split(re.sub(r":\d{4}", ":0", line))
    Path("token").write_text("sesame")
    for rows in (1, 2):
        with command(tmp_path / "log", *arguments) as server:
            server.http.headers["authorization"] = "Bearer sesame"
            assert server.post("/learn", {"features": {"x": 1}, "target": 0.5})["rows"] == rows


def test_the_manual_names_only_metrics_that_exist(taught, tmp_path):
    with training(str(tmp_path / "classes.db")) as classifier:
        classifier.post("/learn", examples(classification_table(10), "label"))
        given = taught.http.get("/metrics").text + classifier.http.get("/metrics").text
    named = set(re.findall(r"tnkf_(?!stream)[a-z_]+", SERVING))
    assert len(named) > 10
    assert named <= set(re.findall(r"^# TYPE (\w+)", given, re.MULTILINE))
