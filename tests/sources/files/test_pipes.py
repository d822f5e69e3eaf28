import os
import subprocess
import sys
import threading

import pytest

from tests.sources.support import drain, numbered, save, values
from tests.support import wait_until
from tnkf_stream.errors import InputError
from tnkf_stream.sources.files.opening import open_pipe, open_source, reopen_source
from tnkf_stream.sources.rows.options import ReadOptions

pytestmark = pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs FIFOs")


@pytest.mark.parametrize(
    "name", ["t.parquet", "t.arrow", "t.arrows", "t.csv", "t.jsonl", "t.csv.gz", "t.jsonl.zst"]
)
def test_a_fifo_gives_every_format_once(tmp_path, name):
    table = numbered(7000)
    content = save(tmp_path / name, table).read_bytes()
    os.mkfifo(fifo := tmp_path / "fifo")
    threading.Thread(target=fifo.write_bytes, args=(content,), daemon=True).start()
    source = open_source(fifo)
    assert not source.rereadable
    assert values(drain(source)) == table.to_pylist()
    with pytest.raises(InputError, match="cannot be read again"):
        reopen_source(source.position())


@pytest.mark.parametrize(
    "pieces", [(b"x,y\n1,2\n", b"3,4\n"), (b'{"x":1,"y":2}\n', b'{"x":3,"y":4}\n')]
)
def test_a_slow_pipe_gives_each_row_without_waiting_for_more(pieces):
    reading, writing = os.pipe()
    source = open_pipe(lambda: os.fdopen(reading, "rb", 0), "pipe", ReadOptions())
    assert source.read(10).rows.num_rows == 0
    for piece, row in zip(pieces, ({"x": 1, "y": 2}, {"x": 3, "y": 4}), strict=True):
        os.write(writing, piece)
        assert wait_until(lambda: source.read(10).rows.to_pylist(), 30) == [row]
    os.close(writing)
    assert values(drain(source)) == []


@pytest.mark.parametrize("location", ["-", "/dev/stdin"])
def test_a_process_exits_cleanly_while_its_input_is_still_open(location):
    script = f"import tnkf_stream as t; pairs = t.iter_source({location!r}); print(next(pairs))"
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen([sys.executable, "-c", script], **pipes) as process:
        process.stdin.write(b"x,y\n1,2\n")
        process.stdin.flush()
        assert process.wait(120) == 0
        assert (process.stdout.read(), process.stderr.read()) == (b"({'x': 1}, 2)\n", b"")
