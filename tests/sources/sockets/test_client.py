import contextlib
import json
import socket
import subprocess
import threading

import pandas as pd
import polars as pl
import pytest

from tests.service.support import lines, training
from tests.support import COMMAND, cli, cli_error, regression_table, stored, write_parquet
from tnkf_stream import StreamClient, TNKFError

TABLE = regression_table(50)


def test_every_kind_of_rows_gives_the_same_model(tmp_path):
    with training(tmp_path / "a.db") as server, StreamClient(server.address) as client:
        client.send(TABLE)
    with training(tmp_path / "b.db") as server, StreamClient(server.address) as client:
        rows = TABLE.to_pylist()
        client.send(pd.DataFrame(rows[:10], index=list("abcdefghij")))
        client.send(rows[10])
        client.send([])
        client.send(rows[11:30])
        client.send(pl.DataFrame(rows[30:40]))
        client.send(TABLE.slice(40).to_batches()[0])
        with pytest.raises(TNKFError, match="rows must be"):
            client.send("data.parquet")
    assert client.acknowledged == 50
    assert stored(tmp_path / "a.db") == stored(tmp_path / "b.db")
    with pytest.raises(TNKFError, match="closed"):
        client.send(rows[0])


def test_a_client_outlives_its_server(db):
    with training(db) as server:
        client = StreamClient(server.address, producer="meter")
        client.send(TABLE.slice(0, 20))
    with training(db, resume=True) as server:
        with client:
            client.send(TABLE.slice(20))
        assert server.post("/snapshot")["rows"] == 50
        with StreamClient(server.address, producer="meter") as restarted:
            assert restarted.acknowledged == 50
            restarted.send(TABLE.slice(0, 1))
        assert server.post("/snapshot")["rows"] == 51


def test_a_client_notices_that_the_model_was_replaced(tmp_path, unix_path):
    with training(tmp_path / "a.db", f"unix://{unix_path}") as server:
        client = StreamClient(server.address)
        client.send(TABLE)
        client.flush()
    replaced = pytest.raises(TNKFError, match="its model was replaced")
    with training(tmp_path / "b.db", f"unix://{unix_path}"), replaced, client:
        client.send(TABLE)


def test_a_client_gives_up_in_time(unix_path):
    with pytest.raises(TNKFError, match=r"gave up on unix://.* after 0.1 s"):
        StreamClient(f"unix://{unix_path}", timeout=0.1)


def test_a_client_says_when_it_speaks_the_wrong_protocol(server):
    with pytest.raises(TNKFError, match="does not speak TLS"):
        StreamClient(server.address, tls=True)
    with pytest.raises(TNKFError, match="not a tnkf-stream socket"):
        StreamClient(server.url.replace("http", "tcp"))


def test_batches_that_were_not_acknowledged_are_sent_again(server):
    """A relay loses every acknowledgement of the first connection, then cuts it."""

    def relay(door):
        port = int(server.address.rpartition(":")[2])
        for lossy in (True, False):
            with door.accept()[0] as near, socket.create_connection(("127.0.0.1", port)) as far:
                far.sendall(near.recv(1 << 16))
                near.sendall(far.recv(1 << 16))
                while data := near.recv(1 << 20):
                    far.sendall(data)
                    reply = far.recv(1 << 16)
                    if lossy:
                        break
                    with contextlib.suppress(OSError):
                        near.sendall(reply)

    with socket.create_server(("127.0.0.1", 0)) as door:
        thread = threading.Thread(target=relay, args=(door,), daemon=True)
        thread.start()
        with StreamClient(f"tcp://127.0.0.1:{door.getsockname()[1]}") as client:
            client.send(TABLE.slice(0, 20))
            client.flush()
            client.send(TABLE.slice(20))
        thread.join()
    assert server.post("/snapshot")["rows"] == 50


def test_send_goes_on_where_it_stopped_and_never_repeats(server, tmp_path):
    path = write_parquet(tmp_path / "rows.parquet", TABLE)
    assert cli("send", path, server.address, "--limit", 20, "--json").json["rows"] == 20
    assert cli("send", path, server.address, "--json").json == {"rows": 30, "acknowledged": 50}
    assert "already has 50 rows" in cli("send", path, server.address).err
    assert server.post("/snapshot")["rows"] == 50
    assert cli("send", path, server.address, "--producer", "again", "--json").json["rows"] == 50
    write_parquet(path, regression_table(50, seed=1))
    assert cli("send", path, server.address, "--json").json["rows"] == 50


def test_repeating_a_send_with_a_limit_sends_nothing(server, tmp_path):
    path = write_parquet(tmp_path / "rows.parquet", TABLE)
    sent = [cli("send", path, server.address, "--limit", n, "--json").json for n in (20, 20, 0, 30)]
    assert [each["rows"] for each in sent] == [20, 0, 0, 10]
    assert sent[2]["acknowledged"] == 20


def pipe(server, rows):
    command = [*COMMAND, "send", "-", server.address, "--producer", "log", "--json"]
    done = subprocess.run(command, input=lines(*rows), capture_output=True, check=True)
    return json.loads(done.stdout)["rows"], done.stderr.decode()


def test_a_restarted_pipe_sends_new_rows_whole_and_old_ones_once(server):
    rows = [{"x": 1, "y": 2}, *TABLE.to_pylist()]
    assert pipe(server, rows[:1]) == (1, "")
    sent, said = pipe(server, rows[:30])
    assert sent == 29
    assert "Passing over the pipe's first 1 rows" in said
    assert pipe(server, rows[30:]) == (21, "")
    assert server.post("/snapshot")["rows"] == 51


def test_a_pipe_goes_on_counting_under_a_name_that_has_rows(server):
    with StreamClient(server.address, producer="log") as client:
        client.send(TABLE.slice(0, 20))
    sent, said = pipe(server, TABLE.to_pylist())
    assert sent == 30
    assert "first 20 rows" in said


def test_tcp_works_on_a_system_without_unix_sockets(server, monkeypatch):
    monkeypatch.delattr(socket, "AF_UNIX")
    with StreamClient(server.address, timeout=10) as client:
        client.send(TABLE)
    assert client.acknowledged == 50
    with pytest.raises(TNKFError, match="no Unix sockets"):
        StreamClient("unix://rows.sock")


def test_send_refuses_a_file_that_lacks_the_target(server, tmp_path):
    path = write_parquet(tmp_path / "rows.parquet", TABLE.drop_columns("y"))
    assert "the server learns 'y'" in cli_error("send", path, server.address)
    assert server.status()["skipped"] == 0


def test_send_reports_rows_that_it_cannot_read(server, tmp_path):
    path = tmp_path / "rows.jsonl"
    path.write_text('{"x": 1, "y": 2}\nbroken\n{"x": 2, "y": 3}\n')
    assert "rows.jsonl line 2" in cli("send", path, server.address).err
    assert server.wait_for(rows=2, skipped=1)["rows"] == 2


@pytest.mark.parametrize("address", ["127.0.0.1:1", "tcp://127.0.0.1", "tcp://:99999", "unix://"])
def test_send_refuses_a_malformed_address(tmp_path, address):
    path = write_parquet(tmp_path / "rows.parquet", TABLE)
    assert repr(address) in cli_error("send", path, address)
