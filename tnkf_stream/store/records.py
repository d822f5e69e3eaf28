"""What goes into the store and comes out of it."""

from __future__ import annotations

import json
from dataclasses import dataclass, field
from datetime import datetime
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:  # `--help` reads the defaults here, and must not wait for NumPy.
    from tnkf_stream.arrays import State

DEFAULT_MODEL = "default"
DEFAULT_KEEP = 3
DEFAULT_SNAPSHOT_SECONDS = 30.0


@dataclass(frozen=True)
class SnapshotInfo:
    """What is known of a snapshot without decoding it. Ids rise, even across an overwrite."""

    model: str
    id: int
    created: datetime
    kind: str
    rows: int
    bytes: int
    summary: dict[str, Any] = field(repr=False)
    pinned: bool = field(default=False, compare=False)


@dataclass(frozen=True)
class Snapshot:
    """`estimator` is None for a keyed model, and `run` for one that was saved from Python."""

    info: SnapshotInfo
    estimator: State | None
    run: State | None
    journal_position: int
    model_id: int


@dataclass(frozen=True)
class KeyState:
    """One key's model."""

    key: str
    rows: int
    estimator: State


@dataclass(frozen=True)
class KeyInfo:
    key: str
    rows: int


def read_summary(text: Any) -> dict[str, Any]:
    """A summary has no checksum, and a damaged one must not hide the snapshots."""
    try:
        summary = json.loads(text)
    except (TypeError, ValueError):
        return {}
    return summary if isinstance(summary, dict) else {}
