"""Live streams on loopback: ingest speed, query latency, and crashes.

python -m benchmarks.live [speed] [kills] [soak] [--quick]
"""

import argparse
import http.client
import json
import tempfile
import time
from contextlib import ExitStack, closing, suppress
from pathlib import Path

import numpy as np

from benchmarks.live_kills import survive_kills
from benchmarks.live_processes import PATIENCE, Process, write_rows
from benchmarks.live_soak import measure_soak
from benchmarks.report import machine, publish, table
from tnkf_stream.store.reader import ModelReader

ANY_PORT = "127.0.0.1:0"
FEATURES = 10
QUERIES_A_SECOND = 200
ROUNDS = 3
# Each is the label, whether rows come over the socket, and whether queries run meanwhile.
CASES = (
    ("Parquet file", False, False),
    ("Arrow socket, journal on", True, False),
    ("Parquet file, under queries", False, True),
    ("Arrow socket, under queries", True, True),
)


def ask(url: str, server: Process, seconds: float, rows: range) -> list[float]:
    """Query at a steady rate. Return the latencies of the answers that came from within `rows`.

    A latency counts from when its query was due, so a stall also counts against those it delays.
    """
    draws = np.random.default_rng(1).normal(size=(1000, FEATURES))
    bodies = [
        json.dumps({"features": {f"x{index}": x for index, x in enumerate(row)}}).encode()
        for row in draws.tolist()
    ]
    latencies: list[float] = []
    connection = http.client.HTTPConnection(url.removeprefix("http://"), timeout=PATIENCE)
    due = time.perf_counter()
    # The server closes when training ends.
    with closing(connection), suppress(ConnectionError):
        for number in range(int(seconds * QUERIES_A_SECOND)):
            time.sleep(max(0, due - time.perf_counter()))
            connection.request(
                "POST", "/predict", bodies[number % 1000], {"content-type": "application/json"}
            )
            reply = connection.getresponse()
            learned = json.loads(reply.read()).get("rows", 0)
            if reply.status not in (200, 503) or (latencies and reply.status != 200):
                raise RuntimeError(f"a query failed with {reply.status}:\n{server.log.read_text()}")
            if learned in rows:
                latencies.append(time.perf_counter() - due)
            elif learned < rows.start:
                due = time.perf_counter()
            else:
                break
            due += 1 / QUERIES_A_SECOND
    return latencies


def train(data: Path, step: int, socket: bool, queries: bool) -> tuple[float, list[float]]:
    """Return the rows a second between the first snapshot and the fourth, and the latencies."""
    db, latencies = data.with_name("speed.db"), []
    with ExitStack() as stack:
        server = Process(
            stack,
            data.with_name("server.log"),
            *("train", f"tcp://{ANY_PORT}" if socket else data, "--db", db, "--overwrite"),
            *("--limit", 4 * step, "--snapshot-every", step, "--keep", 10),
            *(("--serve", ANY_PORT) if queries else ()),
        )
        if socket:
            Process(stack, data.with_name("sender.log"), "send", data, server.address())
        if queries:
            latencies = ask(server.address("Serving"), server, PATIENCE, range(step, 4 * step))
        server.finish()
    with ModelReader(str(db)) as reader:
        taken = {snapshot.rows: snapshot.created for snapshot in reversed(reader.snapshots())}
    return 3 * step / (taken[4 * step] - taken[step]).total_seconds(), latencies


def percentiles(latencies: list[float]) -> list[str]:
    if not latencies:
        return ["", "", ""]
    return [f"{len(latencies):,}", *(f"{1000 * p:.1f}" for p in np.percentile(latencies, [50, 99]))]


def measure_speed(folder: Path, quick: bool) -> str:
    step, rounds = (6000, 1) if quick else (10_000, ROUNDS)
    # The file is longer than what is learned, so that the sender works to the end.
    data = write_rows(folder / "rows.parquet", 10 * step, FEATURES)
    speeds: dict[str, list[float]] = {label: [] for label, *_ in CASES}
    latencies: dict[str, list[float]] = {label: [] for label, *_ in CASES}
    for _ in range(rounds):
        for label, socket, queries in CASES:
            speed, waits = train(data, step, socket, queries)
            speeds[label].append(speed)
            latencies[label] += waits
    with ExitStack() as stack:
        idle = Process(stack, folder / "idle.log", "serve", ANY_PORT, "--db", folder / "speed.db")
        at_rest = ask(idle.address("Serving"), idle, 2 if quick else 6, range(1, 2**62))
    median = {label: float(np.median(values)) for label, values in speeds.items()}
    rows = [
        [
            label,
            f"{speed:,.0f}",
            f"{speed / median[CASES[0][0]]:.0%}",
            *percentiles(latencies[label]),
        ]
        for label, speed in median.items()
    ]
    rows.append(["`serve`, no training", "", "", *percentiles(at_rest)])
    header = ["Rows from", "Rows a second", "Of the file's", "Queries", "p50, ms", "p99, ms"]
    return (
        f"{table(header, rows)}\n\nMeasured on {machine()}: the median of {rounds} runs, "
        f"from row {step:,} to row {4 * step:,}."
    )


def measure_kills(folder: Path, quick: bool) -> str:
    outcome = survive_kills(folder, f"tcp://{ANY_PORT}", 6 if quick else 300, seed=0)
    header = ["Server killed", "Sender killed", "Rows acknowledged", "Rows learned", "Same bits"]
    counts = (outcome.server_kills, outcome.sender_kills, outcome.acknowledged, outcome.learned)
    return table(header, [[*(f"{n:,}" for n in counts), "yes" if outcome.identical else "NO"]])


PARTS = {"speed": measure_speed, "kills": measure_kills, "soak": measure_soak}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help="any of speed, kills and soak; default: all")
    parser.add_argument("--quick", action="store_true", help="a tiny run that publishes nothing")
    parser.add_argument("--data", help="not used: the rows are generated")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"no such part: {', '.join(sorted(unknown))}")
    for part in arguments.parts or PARTS:
        with tempfile.TemporaryDirectory() as folder:
            text = PARTS[part](Path(folder), arguments.quick)
        print(text, end="\n\n", flush=True)
        if not arguments.quick:
            publish("serving.md", f"live-{part}", text)


if __name__ == "__main__":
    main()
