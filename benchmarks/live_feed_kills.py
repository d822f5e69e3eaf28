"""Kills a run that reads Kafka, MQTT or growing files, and accounts for every row."""

import json
import random
import time
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pyarrow.parquet as pq

from benchmarks.live_brokers import Mosquitto, Tansu
from benchmarks.live_kills import SETTINGS, newest_model
from benchmarks.live_processes import PATIENCE, Process, write_rows

ROWS_A_KILL = 3000
COLUMNS = ("--target", "y", "--features", "x0,x1")

Rows = list[dict[str, Any]]
# The arguments that name a source, and a function that adds rows to it.
Publisher = tuple[tuple[object, ...], Callable[[Rows], None]]


def to_kafka(stack: ExitStack, folder: Path) -> Publisher:
    broker = stack.enter_context(Tansu(folder))

    def publish(rows: Rows) -> None:
        for partition in range(3):
            broker.publish("rows", rows[partition::3], partition)

    return (broker.topic("rows", partitions=3),), publish


def to_mqtt(stack: ExitStack, folder: Path) -> Publisher:
    broker = stack.enter_context(Mosquitto(folder))
    return (broker.address("plant/+"),), lambda rows: broker.publish("plant/a", rows)


def to_files(stack: ExitStack, folder: Path) -> Publisher:
    """Each write ends in the middle of a line, but for the last. Every fifth starts a new file."""
    (logs := folder / "logs").mkdir()
    n_writes, rest = 0, ""

    def publish(rows: Rows) -> None:
        nonlocal n_writes, rest
        with (logs / "rows.jsonl").open("a") as file:
            file.write(rest)
        if (n_writes := n_writes + 1) % 5 == 0:
            (logs / "rows.jsonl").rename(logs / f"old-{n_writes}.jsonl")
        text = "".join(json.dumps(row) + "\n" for row in rows)
        cut = len(text) - 9 * (len(rows) > 1)
        with (logs / "rows.jsonl").open("a") as file:
            file.write(text[:cut])
        rest = text[cut:]

    return (logs, "--follow"), publish


PUBLISHERS = {"Kafka, 3 partitions": to_kafka, "MQTT": to_mqtt, "A rotated file": to_files}


@dataclass(frozen=True)
class FeedOutcome:
    """`answered_once` counts the rows that have just one answer, once exact repeats are dropped.

    `identical` compares the model with one from a file of the rows in the order of their numbers.
    """

    sent: int
    learned: int
    answered_once: int
    identical: bool


def survive_feed_kills(
    folder: Path, connect: Callable[[ExitStack, Path], Publisher], kills: int, seed: int
) -> FeedOutcome:
    """Rows come while the run is up and while it is down. Many kills come as they are learned."""
    chance = random.Random(seed)
    table = pq.read_table(write_rows(folder / "rows.parquet", ROWS_A_KILL * kills + 1, features=2))
    rows = [{"id": number} | row for number, row in enumerate(table.to_pylist())]
    live, unbroken, answers = folder / "live.db", folder / "unbroken.db", folder / "answers.jsonl"
    answers.touch()
    with ExitStack() as stack:
        source, publish = connect(stack, folder)

        def start(*arguments: object) -> Process:
            return Process(stack, folder / "log", *arguments, "--db", live, "--emit", answers)

        run = start("train", *source, *SETTINGS, *COLUMNS, "--snapshot-every", 2000)
        for kill in range(kills):
            first, middle, end = (ROWS_A_KILL * (2 * kill + half) // 2 for half in range(3))
            phase = chance.random() if kill else 1
            if phase > 0.1:
                run.address("Reading rows")
            size = answers.stat().st_size
            publish(rows[first:middle])
            if phase > 0.5:
                _wait(run, lambda size=size: answers.stat().st_size > size)
            time.sleep(chance.uniform(0, 0.05 if phase > 0.1 else 2))
            _wait(run, lambda: True)
            run.kill()
            publish(rows[middle:end])
            run = start("resume")
        publish(rows[-1:])
        _wait(run, lambda: len({each["id"] for each in _distinct(answers)}) == len(rows), 0.5)
        run.handle.terminate()
        run.finish()

        given = sorted(_distinct(answers), key=lambda answer: answer["row"])
        in_order = folder / "in-order.parquet"
        pq.write_table(table.take([answer["id"] for answer in given]), in_order)
        reference = ("train", in_order, "--db", unbroken, *SETTINGS, *COLUMNS)
        Process(stack, folder / "log", *reference).finish()
    (learned, state), (_, expected) = newest_model(live), newest_model(unbroken)
    once = sum(count == 1 for count in Counter(answer["id"] for answer in given).values())
    return FeedOutcome(len(rows), learned, once, state == expected)


def _distinct(answers: Path) -> list[dict[str, Any]]:
    return [json.loads(line) for line in set(answers.read_text().split("\n")[:-1])]


def _wait(run: Process, condition: Callable[[], bool], pause: float = 0.005) -> None:
    deadline = time.monotonic() + PATIENCE
    while run.running and time.monotonic() < deadline:
        if condition():
            return
        time.sleep(pause)
    raise RuntimeError(f"the run ended or stalled:\n{run.log.read_text()}")
