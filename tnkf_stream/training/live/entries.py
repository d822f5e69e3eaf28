"""How parcels of rows are kept in the journal. This is part of the stored format.

An entry's payload is an Arrow IPC stream of one batch. Its `extra` may hold `rejected`, a list of
[index, where, reason]; `labelled`, true where the last column is the target whatever its name;
`given`, for each row the prediction that was made before its label came; and `bookmarks`, those
that a feed moved, with None for one that it removed.
"""

from collections.abc import Mapping, Sequence
from dataclasses import astuple
from typing import Any

import numpy as np
import pyarrow as pa

from tnkf_stream.arrays import State
from tnkf_stream.estimators.base import Task
from tnkf_stream.estimators.forecast import ClassForecast, Forecast, NumberForecast
from tnkf_stream.sources.rows.batch import Batch, Rejected
from tnkf_stream.sources.sockets.inbox import PendingBatch
from tnkf_stream.sources.sockets.wire_arrow import write_stream
from tnkf_stream.store.journal import Entry
from tnkf_stream.training.loop.trainer import PreparedBatch
from tnkf_stream.training.models.answers import join_forecasts


def to_entry(parcel: PendingBatch) -> Entry:
    extra = dict(parcel.notes)
    settles = tuple(extra.pop("settles", ()))
    if parcel.batch.rejected:
        extra["rejected"] = [list(astuple(row)) for row in parcel.batch.rejected]
    if parcel.bookmarks:
        extra["bookmarks"] = dict(parcel.bookmarks)
    payload = write_stream(parcel.batch.rows)
    return Entry(payload, parcel.n_rows, parcel.producer, parcel.through, extra or None, settles)


def from_entry(position: int, entry: Entry) -> PendingBatch:
    notes = dict(entry.extra or {})
    rejected = tuple(Rejected(*row) for row in notes.pop("rejected", ()))
    batch = Batch(pa.ipc.open_stream(entry.payload).read_next_batch(), rejected)
    bookmarks = notes.pop("bookmarks", {})
    return PendingBatch(batch, entry.producer, entry.rows_through, notes, position, bookmarks)


def to_batch(parcel: PendingBatch, start: int, length: int, target: str) -> Batch:
    """Return some of a parcel's rows as the loop takes them."""
    batch = parcel.batch.slice(start, min(start + length, parcel.n_rows))
    rows = batch.rows
    if parcel.notes.get("labelled"):
        *names, _ = rows.schema.names
        features = [place for place, name in enumerate(names) if name != target]
        rows = rows.select(features).append_column(target, rows.column(len(names)))
    given = parcel.notes.get("given")
    forecast = _join(given[start : start + length]) if given else None
    return PreparedBatch(
        rows, batch.rejected, batch.places, conventions=batch.conventions, given=forecast
    )


def given_state(forecast: Forecast, row: int) -> State:
    """Return what is needed to score one row's forecast later."""
    if isinstance(forecast, NumberForecast):
        quantiles = None if forecast.quantiles is None else forecast.quantiles[row].tolist()
        mean, variance = float(forecast.mean[row]), float(forecast.variance[row])
        return {"mean": mean, "variance": variance, "quantiles": quantiles}
    return {
        "labels": list(forecast.labels),
        "best": int(forecast.best[row]),
        "probability": forecast.probability[row].tolist(),
    }


def _join(given: Sequence[Mapping[str, Any]]) -> Forecast | None:
    if len({"mean" in state for state in given}) > 1:  # The first rows changed the task.
        return None
    task: Task = "regression" if "mean" in given[0] else "classification"
    parts = [(slice(row, row + 1), _forecast(state)) for row, state in enumerate(given)]
    return join_forecasts(task, len(given), parts)


def _forecast(state: Mapping[str, Any]) -> Forecast:
    if "mean" in state:
        # Release 0.1.0 kept no quantiles.
        quantiles = np.array([state["quantiles"]]) if state.get("quantiles") else None
        return NumberForecast(np.array([state["mean"]]), np.array([state["variance"]]), quantiles)
    probability = np.array([state["probability"]], dtype=np.float64)
    unknown = np.full_like(probability, np.nan)
    best = np.array([state["best"]])
    return ClassForecast(tuple(state["labels"]), best, probability, unknown, unknown)
