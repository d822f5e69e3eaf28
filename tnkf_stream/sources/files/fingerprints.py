"""Notices that a file is no longer the one that a position was taken in."""

import hashlib
import os
from typing import Any, BinaryIO

from tnkf_stream.errors import InputError
from tnkf_stream.sources.rows.reading import Reading

# These two are part of the stored format. A file of up to their product is hashed whole.
_BLOCKS = 512
_BLOCK_BYTES = 2**16

Fingerprint = dict[str, Any]


def fingerprint(file: BinaryIO, most_bytes: int | None = None) -> Fingerprint:
    """Hash the file or its first bytes; of many, evenly spread blocks with both their ends."""
    status = os.fstat(file.fileno())
    size, digest = status.st_size, hashlib.sha256()
    size = size if most_bytes is None else min(size, most_bytes)
    if size <= _BLOCKS * _BLOCK_BYTES:
        starts = list(range(0, size, _BLOCK_BYTES))
    else:
        starts = [(size - _BLOCK_BYTES) * index // (_BLOCKS - 1) for index in range(_BLOCKS)]
    for start in starts:
        file.seek(start)
        digest.update(file.read(min(_BLOCK_BYTES, size - start)))
    file.seek(0)
    return {"size": size, "sha256": digest.hexdigest(), "modified": int(status.st_mtime)}


def check_unchanged(before: Fingerprint, now: Fingerprint, reading: Reading) -> None:
    if before["size"] != now["size"]:
        raise changed(reading.name, f"it had {before['size']:,} bytes and has {now['size']:,}")
    if before["sha256"] != now["sha256"]:
        raise changed(reading.name, "its content differs")
    if before["modified"] != now["modified"] and now["size"] > _BLOCKS * _BLOCK_BYTES:
        reading.notice(
            "touched",
            "it was written or copied since the snapshot; its size and sampled content are the "
            "same, so reading goes on",
        )


def changed(name: str, how: str) -> InputError:
    return InputError(
        f"{name} has changed since the snapshot ({how}): put it back, or name it after `resume` "
        "to learn it from its first row"
    )
