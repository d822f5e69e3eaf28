"""What `--json` prints. The schemas in schemas/ are generated from these classes."""

from typing import Any, Literal

from pydantic import BaseModel, ConfigDict

Task = Literal["regression", "classification"]


class _Report(BaseModel):
    model_config = ConfigDict(use_attribute_docstrings=True, defer_build=True)


class SkippedRow(_Report):
    where: str
    reason: str


class PredictReport(_Report):
    """The result of `predict`."""

    rows: int
    """Rows written: one for each row read."""
    skipped: int
    """Rows among them whose prediction is null."""
    first_skipped: list[SkippedRow]


class ScoreReport(_Report):
    """The result of `score`."""

    rows: int
    """Rows scored."""
    skipped: int
    """Rows that could not be used."""
    metrics: dict[str, float | None]
    """rmse, mae, r2, nll and coverage, or accuracy and log_loss; `score` adds auc for two classes,
    and naive_rmse and naive_mae, the seasonal naive's errors, for a series.
    Null where undefined."""
    first_skipped: list[SkippedRow]


class Horizon(_Report):
    """The learner's own estimate of how it does on rows at some distance."""

    ahead: float | None
    """In rows. Null for far."""
    metrics: dict[str, float | None]
    """rmse and coverage, or accuracy and brier."""


class TrainReport(ScoreReport):
    """The result of `train` and `resume`. Counts and metrics cover the model's whole life."""

    rows: int
    """All rows that the model has learned."""
    target: str | None
    task: Task | None
    key: str | None
    model: str
    snapshot: int
    learner: dict[str, Any]
    """Facts that depend on the solver. The streaming learner's include `time`, the column that it
    takes for its clock; `memory_rows`; `steps`; `sparse_effects`; and `least_forgetting`."""
    horizons: list[Horizon]
    """From the next row to far. Empty for the dual solver, and for all keys together."""


class Importance(_Report):
    """Shares of the variance of the model's function."""

    features: dict[str, float | None]
    interactions: list[tuple[str, str, float | None]]


class InfoReport(TrainReport):
    """The result of `info`. With --key, `learner`, `horizons`, `settings` and `importance` are
    that key's."""

    created: str
    columns: dict[str, str]
    """Each column that the model has met: number, category or time."""
    settings: dict[str, Any]
    """The estimator's arguments."""
    target_range: tuple[float | None, float | None] | None
    """That of --target-range, with null for an open end."""
    importance: Importance | None
    keys: dict[str, int] | None
    """The rows that each key has learned. Null without keys, and with --key."""
    reading: dict[str, Any] | None
    """How all data is read: each of the `columns` with its `kind`, `convention` (decimal mark or
    date order), `unit` and `zone`; `nulls`, `decimal`, `date_order`, `encoding` and `layout`."""


class SnapshotEntry(_Report):
    model: str
    id: int
    created: str
    rows: int
    bytes: int
    metrics: dict[str, float | None]
    recent_metrics: dict[str, float | None]
    """Of the last 2,000 rows that it had scored. Empty if release 0.2.0 or older stored it."""
    pinned: bool


class SnapshotsReport(_Report):
    """The result of `snapshots`, by model and then oldest first."""

    snapshots: list[SnapshotEntry]


class SendReport(_Report):
    """The result of `send`."""

    rows: int
    """Rows that this run sent."""
    acknowledged: int
    """Rows that the server holds from this producer, those of earlier runs included."""


class Candidate(BaseModel):
    model_config = ConfigDict(use_attribute_docstrings=True)

    changes: dict[str, Any]
    """Its settings beside those that were given. Empty for the defaults."""
    rows: int
    """The rows of the last round that it ran in."""
    metrics: dict[str, float | None]
    """Those of `score`, in that round."""
    failure: str | None


class TuneReport(BaseModel):
    """The result of `tune`."""

    model_config = ConfigDict(use_attribute_docstrings=True)

    rows: int
    """The rows of the last round."""
    metrics: dict[str, float | None]
    """The winner's."""
    settings: dict[str, Any]
    """What the settings file holds."""
    candidates: list[Candidate]
    """The winner first; then by the round that each reached, and by error."""
