"""A long live stream, to see whether memory, the store or the time a row creeps up."""

import re
import time
from contextlib import ExitStack
from pathlib import Path

import pyarrow.parquet as pq

from benchmarks.live_processes import Process, write_rows
from benchmarks.report import machine, table
from tnkf_stream import StreamClient

STRETCHES, FEATURES = 10, 10


def measure_soak(folder: Path, quick: bool) -> str:
    stretch, db, rows = 10_000 if quick else 1_000_000, folder / "soak.db", []
    data = pq.ParquetFile(write_rows(folder / "rows.parquet", STRETCHES * stretch, FEATURES))
    batches = data.iter_batches(stretch // 100)
    with ExitStack() as stack:
        server = Process(stack, folder / "server.log", "train", "tcp://127.0.0.1:0", "--db", db)
        client = stack.enter_context(StreamClient(server.address(), timeout=600))
        for count in range(1, STRETCHES + 1):
            started = time.perf_counter()
            while client.acknowledged < count * stretch:
                client.send(next(batches))
                client.flush()
            micros = 1e6 * (time.perf_counter() - started) / stretch
            status = Path(f"/proc/{server.handle.pid}/status").read_text()
            peak = int(re.findall(r"VmHWM:\s*(\d+)", status)[0]) / 1024
            rows.append(
                [
                    f"{client.acknowledged:,}",
                    f"{micros:.0f}",
                    f"{peak:.0f}",
                    f"{db.stat().st_size / 2**20:.0f}",
                ]
            )
    header = ["Rows acknowledged", "µs a row", "Peak memory so far, MB", "Store, MB"]
    return f"{table(header, rows)}\n\nMeasured on {machine()}."
