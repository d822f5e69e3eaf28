"""What a caller asks of a job. The command line imports this, so it stays light."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from tnkf_stream.sources.rows.options import ReadOptions
from tnkf_stream.store.records import DEFAULT_MODEL
from tnkf_stream.training.models.keyed.placement import Placement


@dataclass(frozen=True, kw_only=True)
class Credentials:
    """The files that guard a socket and the HTTP service. A token may also be in a variable."""

    token_file: Path | None = None
    query_token_file: Path | None = None
    tls_cert: Path | None = None
    tls_key: Path | None = None


@dataclass(frozen=True, kw_only=True)
class Request:
    """The model, its data, and how to treat both.

    `snapshots` may hold `snapshot_every`, `snapshot_seconds` and `keep`. A run stores those and
    `on_error`, and goes on with them where a later request leaves them out.
    """

    db: str
    model: str = DEFAULT_MODEL
    source: str | None = None
    reading: ReadOptions = field(default_factory=ReadOptions)
    shuffle: bool = False
    follow: bool = False
    broker_config: Path | None = None
    start_at: Literal["earliest", "latest"] | None = None
    emit: str | None = None
    emit_outside: float | None = None
    emit_config: Path | None = None
    on_error: Literal["skip", "fail"] | None = None
    target_range: str | None = None
    rejects: Path | None = None
    snapshots: Mapping[str, float] = field(default_factory=dict)
    serve: str | None = None
    credentials: Credentials = field(default_factory=Credentials)
    placement: Placement = field(default_factory=Placement)
