from pathlib import Path

from tnkf_stream.service import bodies, predicting, server
from tnkf_stream.service.app import route_names
from tnkf_stream.sources.sockets import listener, wire, wire_arrow
from tnkf_stream.sources.sockets.messages import FIRST_ROW_KEY, Hello, Reply

DOCS = Path(__file__).resolve().parents[2] / "docs"
SERVING, PROTOCOL = ((DOCS / name).read_text("utf-8") for name in ("serving.md", "protocol.md"))


def test_every_route_has_docs():
    found = route_names()
    assert "POST /predict" in found
    assert [route for route in found if f"| `{route}` |" not in SERVING] == []


def test_every_key_of_the_protocol_has_docs_and_the_examples_are_valid():
    for key in (*Hello.model_fields, *Reply.model_fields, FIRST_ROW_KEY):
        assert f"`{key}`" in PROTOCOL or f'"{key}"' in PROTOCOL
    hello, *replies = (block.partition("```")[0] for block in PROTOCOL.split("```json")[1:])
    assert Hello.model_validate_json(hello).acknowledge
    assert [Reply.model_validate_json(reply).retry for reply in replies] == [False, True]


def test_the_stated_limits_are_the_real_ones():
    for page, row in [
        (PROTOCOL, f"| A line | {wire.MAX_LINE_BYTES >> 20} MiB |"),
        (PROTOCOL, f"written out | {wire_arrow.MAX_MESSAGE_BYTES >> 20} MiB |"),
        (PROTOCOL, f"| Cells in an Arrow batch | {wire_arrow.MAX_CELLS:,} |"),
        (PROTOCOL, f"| Open connections | {listener.MAX_CONNECTIONS} |"),
        (SERVING, f"| Body | {bodies.MAX_BODY_BYTES >> 20} MiB, and "),
        (SERVING, f"| Rows in a request | {bodies.MAX_ROWS:,} |"),
        (SERVING, f"| Open connections | {server.MAX_CONNECTIONS} |"),
        (SERVING, f"until {predicting.MAX_REMEMBERED:,} later ones"),
    ]:
        assert row in page
