"""Live streams on loopback: ingest speed, query latency, and crashes.

python -m benchmarks.live [speed] [kills] [soak] [--quick]
python -m benchmarks.live feed-kills kafka outside --data FOLDER [--quick]
"""

import argparse
import http.client
import json
import tempfile
import time
from contextlib import ExitStack, closing, suppress
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq

from benchmarks.live_brokers import Tansu
from benchmarks.live_feed_kills import PUBLISHERS, survive_feed_kills
from benchmarks.live_kills import survive_kills
from benchmarks.live_processes import PATIENCE, Process, write_rows
from benchmarks.live_soak import measure_soak
from benchmarks.report import machine, publish, table
from tnkf_stream.store.reader import ModelReader

ANY_PORT = "127.0.0.1:0"
FEATURES = 10
QUERIES_A_SECOND = 200
ROUNDS = 3
# Real regression sets in a random order, so that nothing drifts.
STEADY = ("power_plant", "california_housing", "concrete", "elevators", "protein", "keggdirected")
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


def train(
    data: Path, step: int, socket: bool, queries: bool, source: str | None = None
) -> tuple[float, list[float]]:
    """Return the rows a second between the first snapshot and the fourth, and the latencies."""
    db, latencies = data.with_name("speed.db"), []
    with ExitStack() as stack:
        server = Process(
            stack,
            data.with_name("server.log"),
            *(
                "train",
                f"tcp://{ANY_PORT}" if socket else source or data,
                "--db",
                db,
                "--overwrite",
            ),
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


def measure_feed_kills(folder: Path, quick: bool) -> str:
    rows = []
    for label, kind in PUBLISHERS.items():
        (own := folder / kind.__name__).mkdir()
        kills = 2 if quick else 50
        outcome = survive_feed_kills(own, kind, kills, seed=0)
        counts = (kills, outcome.sent, outcome.learned, outcome.answered_once)
        rows.append([label, *(f"{n:,}" for n in counts), "yes" if outcome.identical else "NO"])
    return table(["Source", "Kills", "Rows sent", "Learned", "Answered", "Same bits"], rows)


def measure_kafka(folder: Path, quick: bool) -> str:
    step, rounds = (2000, 1) if quick else (10_000, ROUNDS)
    data = write_rows(folder / "rows.parquet", 6 * step, FEATURES)
    with Tansu(folder) as broker:
        address = broker.topic("rows", partitions=3)
        broker.publish("rows", pq.read_table(data).to_pylist())
        speeds = [
            [train(data, step, False, False, source)[0] for source in (None, address)]
            for _ in range(rounds)
        ]
    file, kafka = np.median(speeds, axis=0)
    return (
        f"Kafka gave {kafka:,.0f} rows a second, which is {kafka / file:.0%} of a Parquet file's "
        f"{file:,.0f}, with one row of {FEATURES} features in each message, on {machine()}."
    )


def measure_outside(folder: Path, quick: bool, data: Path | None) -> str:
    if data is None:
        raise SystemExit("outside needs --data, a folder of the benchmarks' Parquet files")
    shares, n_rows, n_outside = [], 0, 0
    for name in STEADY[:1] if quick else STEADY:
        answers = folder / f"{name}.jsonl"
        with ExitStack() as stack:
            report = Process(
                stack,
                folder / "log",
                *("train", data / f"{name}.parquet", "--db", folder / f"{name}.db", "--json"),
                *("--emit", answers, "--emit-outside", 0.999, *(("--limit", 500) if quick else ())),
            ).finish()
        rows = json.loads(report.splitlines()[-1])["rows"]
        outside = len(answers.read_text().splitlines()) if answers.exists() else 0
        shares.append(1000 * outside / rows)
        n_rows, n_outside = n_rows + rows, n_outside + outside
        print(f"{name}: {outside:,} of {rows:,}", flush=True)
    return (
        f"On {len(shares)} shuffled real data sets with {n_rows:,} rows, `--emit-outside 0.999` "
        f"kept {1000 * n_outside / n_rows:.1f} rows in a thousand, from {min(shares):.1f} to "
        f"{max(shares):.1f} by set."
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help="default: speed, kills and soak")
    parser.add_argument("--quick", action="store_true", help="a tiny run that publishes nothing")
    parser.add_argument("--data", type=Path, help="the folder of real data sets, for outside")
    arguments = parser.parse_args()
    usual = {"speed": measure_speed, "kills": measure_kills, "soak": measure_soak}
    parts = usual | {"feed-kills": measure_feed_kills, "kafka": measure_kafka}
    parts["outside"] = partial(measure_outside, data=arguments.data)
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"no such part: {', '.join(sorted(unknown))}")
    for part in arguments.parts or usual:
        with tempfile.TemporaryDirectory() as folder:
            text = parts[part](Path(folder), arguments.quick)
        print(text, end="\n\n", flush=True)
        if not arguments.quick:
            publish("performance.md", f"live-{part}", text)


if __name__ == "__main__":
    main()
