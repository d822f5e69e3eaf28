"""What training, scoring and serving need of a model, be it one learner or one for each key."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol

from tnkf_stream.arrays import State

if TYPE_CHECKING:
    import pyarrow as pa

    from tnkf_stream.estimators.base import Learner
    from tnkf_stream.features.table import Table
    from tnkf_stream.features.targets import Targets
    from tnkf_stream.training.models.answers import Answer


@dataclass(frozen=True)
class ModelState:
    """A model's share of a snapshot.

    `kind` names the estimator's class. One learner gives `estimator`. A keyed model gives `keys`,
    the staged states that the snapshot commits, and whatever else it needs as `state`.
    """

    kind: str
    estimator: State | None = None
    state: State | None = None
    keys: Mapping[str, int] | None = None


class Predictor(Protocol):
    """Answers queries. `keys` is the raw key column, or None where the model has no keys."""

    @property
    def n_rows(self) -> int:
        """How many rows were learned, over all keys."""

    def predict(self, table: Table, keys: pa.Array | None) -> Answer:
        """Predict each row. Until the model learns more, every answer has the same labels."""


class Model(Predictor, Protocol):
    """A predictor that learns. One thread calls these methods."""

    @property
    def batch_rows(self) -> int:
        """How many rows the next call of `learn` should get."""

    def learn(self, table: Table, targets: Targets, keys: pa.Array | None) -> Answer:
        """Predict each row and then learn it. A bad row is refused; it raises no InputError."""

    def view(self) -> Predictor:
        """Return a predictor that other threads may use while this one goes on learning."""

    def columns(self) -> dict[str, str]:
        """Map each input column that the model has met to "number", "category" or "time"."""

    @property
    def has_rare_features(self) -> bool:
        """Whether the model may know features that `columns` does not list."""

    def horizons(self) -> list[dict[str, Any]]:
        """Return the `metrics` by rows `ahead`, from 1 to None for far, where they are known."""

    def describe(self) -> dict[str, Any]:
        """Return plain JSON facts. This is called after every batch."""

    def learner(self, key: str | None = None) -> Learner[Any]:
        """Return the estimator, or that key's, or raise InputError."""

    def prepare(self) -> ModelState:
        """Get ready for a snapshot."""

    def close(self) -> None:
        """Release workers and connections."""
