"""The way in to every file and pipe."""

import os
import stat
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from typing import BinaryIO

from tnkf_stream.errors import InputError, StoreError
from tnkf_stream.sources.files.listing import printable
from tnkf_stream.sources.files.prefetching import Pieces, PrefetchingSource
from tnkf_stream.sources.files.source import open_files, reopen_files
from tnkf_stream.sources.formats.byte_streams import ByteStream, Pipe
from tnkf_stream.sources.formats.detect import read_chunks
from tnkf_stream.sources.rows.batch import Position, Source
from tnkf_stream.sources.rows.options import STDIN, ReadOptions
from tnkf_stream.sources.rows.reading import Reading

_KINDS = ("files", "pipe", "shuffle", "oldest first")


def open_source(
    location: str | os.PathLike[str],
    options: ReadOptions | None = None,
    *,
    shuffle_seed: int | None = None,
) -> Source:
    """Open a file, a folder, a glob, a FIFO, or "-" for stdin. The caller closes it.

    With `shuffle_seed`, the rows come in a random order that depends on nothing else.
    """
    location, options = os.fspath(location), options or ReadOptions()
    if location == STDIN:
        if sys.stdin is None or os.isatty(0):
            raise InputError("- reads standard input, but nothing is piped in")
        # Unbuffered, because Python cannot exit while a thread waits inside sys.stdin.
        source = open_pipe(lambda: open(0, "rb", buffering=0, closefd=False), "stdin", options)  # noqa: SIM115
    elif is_pipe(location):
        source = open_pipe(lambda: Path(location).open("rb", 0), printable(location), options)  # noqa: SIM115
    else:
        source = open_files(location, options)
    if shuffle_seed is None:
        return source
    from tnkf_stream.sources.files.shuffling import shuffled

    return shuffled(source, shuffle_seed)


def open_pipe(connect: Callable[[], BinaryIO], name: str, options: ReadOptions) -> Source:
    """Read any format, once, from the stream that `connect` returns."""
    position = {"kind": "pipe", "version": 1, "name": name}

    def produce(stop: threading.Event) -> Pieces:
        stream = ByteStream(Pipe(connect, stop).pull)
        for chunk in read_chunks(stream, Reading(name, options), {}):
            yield chunk.batch, position

    return PrefetchingSource(name, produce, position, rereadable=False, slow=True)


def reopen_source(
    position: Position, overrides: ReadOptions | None = None, *, may_grow: bool = False
) -> Source:
    """Go on just after the last row that was read, or say why that cannot be done.

    Options that are set in `overrides` replace those that the source was opened with. With
    `may_grow`, a file that is read in its own order may have more rows at its end.
    """
    if position.get("kind") not in _KINDS or position["version"] > 1:
        raise StoreError("the snapshot's source is of a kind that this release cannot open")
    if position["kind"] == "pipe":
        raise InputError(
            f"the model was learning from {position['name']}, which cannot be read again: "
            "name new data after `resume`"
        )
    if position["kind"] == "shuffle":
        from tnkf_stream.sources.files.shuffling import shuffled

        return shuffled(reopen_source(position["source"], overrides), position["seed"], position)
    if position["kind"] == "oldest first":
        from tnkf_stream.sources.files.shuffling import oldest_first

        source = reopen_source(position["source"], overrides)
        return oldest_first(source, position["time"], position)
    changes = {} if overrides is None else overrides.state()
    options = position["options"] | {name: new for name, new in changes.items() if new != []}
    return reopen_files(position, ReadOptions.from_state(options), may_grow=may_grow)


def is_pipe(location: str) -> bool:
    try:
        mode = Path(location).stat().st_mode
    except (OSError, ValueError):
        return False
    # /dev/stdin may lead to a regular file, but to another one in the next process.
    by_descriptor = location == "/dev/stdin" or location.startswith(("/dev/fd/", "/proc/self/fd/"))
    return by_descriptor or not (stat.S_ISREG(mode) or stat.S_ISDIR(mode))
