"""Where `--emit` sends answers: standard output, a JSON Lines file, or a broker's topic."""

import os
import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, Protocol

from tnkf_stream.errors import InputError, TNKFError
from tnkf_stream.notices import first_line
from tnkf_stream.sources.feeds.brokers import read_properties, require_client, topic_at
from tnkf_stream.sources.formats.detect import format_by_name
from tnkf_stream.sources.sockets.addresses import is_broker

STDOUT = "-"

_LINE_START = b'{"row":'
_LONGEST_LINE = 2**20


class Message(NamedTuple):
    """One answer as JSON. Kafka keeps those with the same `key` in order."""

    text: bytes
    key: str | None


class Undelivered(TNKFError):
    """The run must end without a snapshot, so that `resume` gives these answers again."""

    def __init__(self, name: str, reason: str) -> None:
        super().__init__(
            f"cannot write answers to {name}: {reason}; `tnkf-stream resume` with --emit gives "
            "them again"
        )


class Destination(Protocol):
    @property
    def hindrance(self) -> str | None:
        """Why answers cannot be written just now. Any thread may ask, and anyone may be told."""

    def write(self, messages: Sequence[Message], is_stopping: Callable[[], bool]) -> None:
        """Return once all are safe, or raise Undelivered. A broker is waited for until a stop."""

    def close(self) -> None: ...


def open_destination(address: str, config: Path | None) -> Destination:
    if not is_broker(address):
        return _Stdout() if address == STDOUT else _File(address)
    topic = topic_at(address)
    require_client(topic)
    if topic.is_kafka:
        from tnkf_stream.outputs.kafka import KafkaDestination

        return KafkaDestination(topic, read_properties(config))
    from tnkf_stream.outputs.mqtt import MqttDestination

    return MqttDestination(topic, read_properties(config))


def _lines(messages: Sequence[Message]) -> bytes:
    return b"".join(message.text + b"\n" for message in messages)


class _Stdout:
    hindrance = None

    def __init__(self) -> None:
        self._stream = sys.stdout.buffer

    def write(self, messages: Sequence[Message], is_stopping: Callable[[], bool]) -> None:
        unwritten = memoryview(_lines(messages))
        while unwritten:  # An unbuffered stream stops short at a signal.
            unwritten = unwritten[self._stream.write(unwritten) :]
        self._stream.flush()

    def close(self) -> None:
        pass


class _File:
    """Opens the file for each write, so that it can be rotated. A FIFO is held open."""

    hindrance = None

    def __init__(self, name: str) -> None:
        if "://" in name:
            raise InputError("--emit takes -, a file, kafka://HOST/TOPIC or mqtt://HOST/TOPIC")
        self._path = path = Path(name).expanduser()
        if format_by_name(name) is not None and format_by_name(f"a{path.suffix}") != "jsonl":
            raise InputError(f"--emit writes JSON Lines: name the file .jsonl, not {path.suffix}")
        try:
            is_new = not path.exists()
            if path.is_file():
                self._drop_cut_line()
            self._held = path.open("ab", 0)
            if path.is_file():
                self._held.close()
            if is_new:  # The run may yet be refused.
                path.unlink()
        except OSError as error:
            raise InputError(f"cannot write --emit {path}: {first_line(error)}") from None

    def write(self, messages: Sequence[Message], is_stopping: Callable[[], bool]) -> None:
        unwritten = memoryview(_lines(messages))
        try:
            with self._path.open("ab", 0) as file:
                while unwritten:
                    unwritten = unwritten[file.write(unwritten) :]
                if self._held.closed:
                    os.fsync(file.fileno())
        except OSError as error:
            raise Undelivered(str(self._path), first_line(error)) from None

    def close(self) -> None:
        with suppress(OSError):
            self._held.close()

    def _drop_cut_line(self) -> None:
        """A line that a crash cut is written again, as no snapshot has passed its row."""
        with self._path.open("r+b") as file:
            if not _LINE_START.startswith(file.read(len(_LINE_START))):
                raise InputError(f"--emit {self._path} holds something other than answers")
            start = file.seek(max(0, file.seek(0, os.SEEK_END) - _LONGEST_LINE))
            tail = file.read()
            if not tail.endswith(b"\n") and (b"\n" in tail or not start):
                file.truncate(start + tail.rfind(b"\n") + 1)
