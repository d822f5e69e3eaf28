"""Tokens, TLS, other origins and the service's limits."""

import ssl
from pathlib import Path

import httpx
import pytest

from tests.service.support import connect, exchange, hello, lines, training
from tests.support import cli, cli_error, regression_table, wait_until, write_parquet
from tnkf_stream import StreamClient, TNKFError
from tnkf_stream.service import bodies
from tnkf_stream.service import server as http_server
from tnkf_stream.sources.sockets import connection

TOKEN = "correct horse"
BEARER = {"authorization": f"Bearer {TOKEN}"}
EXAMPLE = {"features": {"x": 1}, "target": 2}


@pytest.fixture
def guarded(db, monkeypatch):
    monkeypatch.setenv("TNKF_TOKEN", TOKEN)
    with training(db, target="y", client={"headers": BEARER}) as server:
        yield server


@pytest.mark.parametrize(
    "arguments", [["tcp://0.0.0.0:0"], ["tcp://127.0.0.1:0", "--serve", "0.0.0.0:0"]]
)
def test_an_address_off_loopback_is_not_bound_without_a_token(db, arguments):
    assert "needs a token" in cli_error("train", *arguments, "--db", db)
    assert not Path(db).exists()


def test_the_token_guards_every_route_that_knows_the_model(guarded):
    with httpx.Client(base_url=guarded.url, trust_env=False) as stranger:
        for route in (
            "POST /predict",
            "POST /learn",
            "POST /snapshot",
            "GET /status",
            "GET /metrics",
        ):
            for offered in ("", "Bearer wrong", TOKEN, f"Bearer {TOKEN}x"):
                headers = {"authorization": offered} if offered else {}
                reply = stranger.request(*route.split(), json=EXAMPLE, headers=headers)
                assert reply.status_code == 401
        assert stranger.get("/healthz").json() == {"ok": True}
        assert TOKEN not in stranger.get("/").raise_for_status().text
    assert guarded.post("/learn", EXAMPLE)["rows"] == 1


def test_the_token_guards_the_socket_and_is_never_stored(guarded, db, caplog):
    row = lines({"x": 1, "y": 2})
    assert exchange(guarded.address, row)[0]["error"] == "a token is needed"
    with pytest.raises(TNKFError, match="the token is wrong"):
        StreamClient(guarded.address, token="wrong")
    assert exchange(guarded.address, hello(token=TOKEN) + row) == []
    with StreamClient(guarded.address) as client:
        client.send({"x": 2, "y": 3})
    assert guarded.post("/snapshot")["rows"] == 2
    wait_until(lambda: guarded.status()["connections"]["refused"] == 2)
    assert TOKEN.encode() not in Path(db).read_bytes()
    assert TOKEN not in caplog.text


def test_a_peer_that_shows_no_token_cannot_hold_a_connection(guarded, monkeypatch):
    monkeypatch.setattr(connection, "GREETING_SECONDS", 0.05)
    with connect(guarded.address) as peer:
        assert b"no greeting" in peer.recv(1000)


def test_tls_on_both_doors_and_no_quiet_downgrade(db, tmp_path, certificate):
    cert, key = certificate
    (token_file := tmp_path / "token").write_text(TOKEN + "\n")
    flags = {"tls_cert": cert, "tls_key": key, "token_file": token_file}
    client = {"headers": BEARER, "verify": ssl.create_default_context(cafile=cert)}
    path = write_parquet(tmp_path / "rows.parquet", regression_table(3000))
    with training(db, flags=flags, client=client) as server:
        assert server.url.startswith("https://")
        send = ["send", path, server.address, "--token-file", token_file]
        assert "cannot trust" in cli_error(*send, "--tls")
        assert "TLS" in cli_error(*send)
        cli(*send, "--tls-ca", cert)
        assert server.post("/snapshot")["rows"] == 3000
    assert "had a token" in cli_error("resume", "--db", db)
    assert "spoke TLS" in cli_error("resume", "--db", db, "--token-file", token_file)


def test_bad_secrets_get_one_line(db, tmp_path):
    (empty := tmp_path / "empty").write_text("\n")
    train = ["train", "tcp://127.0.0.1:0", "--db", db]
    assert "cannot read the token" in cli_error(*train, "--token-file", tmp_path / "absent")
    assert "must be one line" in cli_error(*train, "--token-file", empty)
    assert "cannot load the certificate" in cli_error(*train, "--tls-cert", empty)
    assert "needs --tls-cert" in cli_error(*train, "--tls-key", empty)


def test_a_page_of_another_origin_cannot_make_the_server_learn(server):
    for headers, status in [
        ({"origin": "https://elsewhere.example"}, 403),
        ({"origin": "null"}, 403),
        ({"origin": "http://127.0.0.1:1"}, 403),
        ({"host": "rebound.example", "origin": "http://rebound.example"}, 403),
        ({"host": "127.0.0.1.rebound.example"}, 403),
        ({"content-type": "text/plain"}, 415),
    ]:
        reply = server.http.post("/learn", json=EXAMPLE, headers=headers)
        assert reply.status_code == status
        assert "access-control-allow-origin" not in reply.headers
    request = b"POST / HTTP/1.1\r\nhost: 127.0.0.1\r\n\r\n" + lines({"x": 1, "y": 2})
    assert "JSON Lines" in exchange(server.address, request)[0]["error"]
    assert server.post("/snapshot")["rows"] == 0
    assert server.http.post("/learn", json=EXAMPLE, headers={"origin": server.url}).is_success


POST = b"POST /learn HTTP/1.1\r\nhost: localhost\r\ncontent-type: application/json\r\n"


def test_a_large_body_is_refused_before_it_is_sent(server, monkeypatch):
    with connect(server.url) as peer:
        peer.sendall(POST + b"content-length: 99999999999\r\n\r\n")
        assert peer.recv(1000).startswith(b"HTTP/1.1 413")
    monkeypatch.setattr(bodies, "MAX_BODY_BYTES", 100)
    with connect(server.url) as peer:
        peer.sendall(POST + b"transfer-encoding: chunked\r\n\r\n" + b"c8\r\n" + b" " * 200)
        assert peer.recv(1000).startswith(b"HTTP/1.1 413")


def test_slow_requests_are_dropped(server, monkeypatch):
    monkeypatch.setattr(bodies, "BODY_SECONDS", 0.05)
    with connect(server.url) as peer:
        peer.sendall(POST + b"content-length: 10\r\n\r\n{")
        assert peer.recv(1000).startswith(b"HTTP/1.1 408")
    monkeypatch.setattr(http_server, "IDLE_SECONDS", 0.2)
    with connect(server.url) as peer:
        assert peer.recv(1000) == b""


def test_http_connections_past_the_limit_are_turned_away(server, monkeypatch):
    server.status()
    monkeypatch.setattr(http_server, "MAX_CONNECTIONS", 1)
    with connect(server.url) as peer:
        assert peer.recv(1000).startswith(b"HTTP/1.1 503")


def test_the_query_token_changes_nothing(db, monkeypatch, tmp_path):
    monkeypatch.setenv("TNKF_TOKEN", "sesame")
    (tmp_path / "token").write_text("reader\n")
    row, flags = {"features": {"x": 1.5}}, {"query_token_file": tmp_path / "token"}
    with training(
        db, flags=flags, client={"headers": {"authorization": "Bearer sesame"}}
    ) as server:
        server.post("/learn", row | {"target": 0.5})
        server.http.headers["authorization"] = "Bearer reader"
        assert server.post("/predict", row)["rows"] == 1
        assert server.http.head("/metrics").status_code == 200
        for route, more in (("/learn", {"target": 1}), ("/snapshot", {}), ("/predict", {"id": 1})):
            assert "queries only" in server.refusal(route, row | more, 403)
        (reply,) = exchange(server.address, hello(token="reader") + lines({"x": 1, "target": 2}))
        assert reply["error"] == "the token is wrong"
        assert server.status()["rows"] == 1


@pytest.mark.parametrize("token", ["", "reader"])
def test_the_query_token_needs_another_beside_it(db, monkeypatch, token):
    monkeypatch.setenv("TNKF_TOKEN", token)
    monkeypatch.setenv("TNKF_QUERY_TOKEN", "reader")
    assert "needs another" in cli_error("train", "tcp://127.0.0.1:0", "--serve", 0, "--db", db)


def test_headers_past_the_limit_are_refused(server):
    assert server.http.get("/healthz", headers={"x": "y" * 60_000}).status_code == 200
    # A request that arrives in pieces is cut short by the server, before the guard sees it.
    assert server.http.get("/healthz", headers={"x": "y" * 70_000}).status_code in (400, 431)
