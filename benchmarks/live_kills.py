"""Kills the server and the sender at random moments, and compares the model to an unbroken one."""

import json
import random
import time
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from benchmarks.live_processes import PATIENCE, Process, write_rows
from tnkf_stream.store.codec import encode
from tnkf_stream.store.reader import ModelReader

# A small learner, so that the time goes on crashes.
SETTINGS = ("--rank", 2, "--n-basis", 4)
ROWS_A_KILL = 30_000


@dataclass(frozen=True)
class Outcome:
    server_kills: int
    sender_kills: int
    acknowledged: int
    learned: int
    identical: bool


def survive_kills(folder: Path, address: str, kills: int, seed: int) -> Outcome:
    """Every fourth kill hits the sender. Most come while rows are learned; some, during a start."""
    chance = random.Random(seed)
    data = write_rows(folder / "rows.parquet", ROWS_A_KILL * (kills + 5), features=2)
    live, unbroken = folder / "live.db", folder / "unbroken.db"
    with ExitStack() as stack:

        def start(name: str, *arguments: object) -> Process:
            return Process(stack, folder / f"{name}.log", *arguments)

        schedule = ("--snapshot-every", 3000)
        server = start("server", "train", address, "--db", live, *SETTINGS, *schedule)
        send = ("send", data, server.address(), "--timeout", PATIENCE)
        sender = start("sender", *send)
        for kill in range(kills):
            phase = chance.random() if kill else 1
            if phase > 0.1:
                server.address()
            if phase > 0.3:
                _wait_for_learning(live)
            time.sleep(chance.uniform(0, 0.2 if phase > 0.1 else 2))
            # A sender stops if a server ever has fewer rows than it once acknowledged.
            for process in (server, sender):
                if not process.running:
                    raise RuntimeError(f"a process ended by itself:\n{process.log.read_text()}")
            if kill % 4 == 1:
                sender.kill()
                sender = start("sender", *send)
            else:
                server.kill()
                server = start("server", "resume", "--db", live)

        server.address()
        sender.kill()

        def send_up_to(rows: int) -> int:
            report = start("sender", *send, "--limit", rows, "--json", "--quiet").finish()
            return json.loads(report)["acknowledged"]

        acknowledged = send_up_to(send_up_to(0) + 1000)
        reference = ("train", data, "--db", unbroken, *SETTINGS, "--limit", acknowledged)
        reference_run = start("unbroken", *reference)
        server.handle.terminate()
        server.finish()
        # With no new rows, this learns what is left in the journal.
        (empty := folder / "empty.jsonl").write_text('{"x0": 0, "x1": 0, "y": null}\n')
        start("rest", "resume", empty, "--db", live).finish()
        reference_run.finish()

    (learned, state), (_, expected) = newest_model(live), newest_model(unbroken)
    sender_kills = len(range(1, kills, 4))
    return Outcome(kills - sender_kills, sender_kills, acknowledged, learned, state == expected)


def newest_model(db: Path) -> tuple[int, bytes]:
    with ModelReader(str(db)) as reader:
        snapshot = reader.load()
    return snapshot.info.rows, encode(snapshot.estimator)


def _wait_for_learning(db: Path) -> None:
    deadline = time.monotonic() + PATIENCE
    with ModelReader(str(db)) as reader:
        before = reader.snapshots()[-1].rows
        while reader.snapshots()[-1].rows == before:
            if time.monotonic() > deadline:
                raise RuntimeError("the server learned nothing")
            time.sleep(0.02)
