"""What `POST /learn` does."""

import itertools
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import pyarrow as pa
from pydantic_core import from_json

from tnkf_stream.arrays import State
from tnkf_stream.errors import InputError
from tnkf_stream.notices import listed
from tnkf_stream.service.backends import Backend, Refusal
from tnkf_stream.service.bodies import MAX_DECODED_BYTES, OneOrMany
from tnkf_stream.service.shapes import Example, Learned
from tnkf_stream.service.spelling import respell
from tnkf_stream.sources.rows.batch import Batch
from tnkf_stream.sources.rows.json_rows import batch_from_dicts
from tnkf_stream.sources.sockets.inbox import PendingBatch
from tnkf_stream.sources.sockets.wire import BATCH_ROWS
from tnkf_stream.training.live.run import Published
from tnkf_stream.training.plan.roles import Plan, missing_rows

_EXAMPLES = OneOrMany(Example, '{"features": {...}, "target": ...}')


class _Row(NamedTuple):
    features: dict[str, Any]
    target: Any
    id: str | None
    given: State | None


class LearnHandler:
    """Checks a request's rows, joins late labels to their predictions, and hands them over."""

    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._lock = threading.Lock()
        self._settling: set[str] = set()

    def learn(self, body: bytes) -> Learned:
        examples, _ = _EXAMPLES.parse(body)
        ids = [str(example.id) for example in examples if example.id is not None]
        with self._reserving(ids):
            remembered = self._backend.store.predictions.recall(ids) if ids else {}
            parcels = _parcels(_rows(examples, remembered), self._backend.published)
            if parcels:
                self._backend.learn(parcels)
        return Learned(accepted=len(examples), rows=self._backend.published.status["rows"])

    @contextmanager
    def _reserving(self, ids: Sequence[str]) -> Iterator[None]:
        """Keep a second label from the same prediction until the first has settled it."""
        wanted = set(ids)
        if len(wanted) < len(ids):
            raise InputError("two rows have the same id")
        with self._lock:
            if taken := sorted(wanted & self._settling):
                raise Refusal(409, f"another request is labelling {listed(taken)}")
            self._settling |= wanted
        try:
            yield
        finally:
            with self._lock:
                self._settling -= wanted


def _rows(examples: Sequence[Example], remembered: dict[str, State]) -> list[_Row]:
    rows, unknown = [], []
    for example in examples:
        name = None if example.id is None else str(example.id)
        if name is not None and name in remembered:
            features = example.features or from_json(remembered[name]["features"])
            rows.append(_Row(features, example.target, name, remembered[name]["forecast"]))
        elif example.features is not None:
            rows.append(_Row(example.features, example.target, None, None))
        elif name is None:
            raise InputError("a row needs `features`, or the `id` of a prediction")
        else:
            unknown.append(name)
    if unknown:
        raise Refusal(
            404,
            f"no prediction is remembered for {listed(unknown)}: it was never made, has its label "
            "already, or is too old",
        )
    return rows


def _parcels(rows: Sequence[_Row], published: Published) -> list[PendingBatch]:
    parcels: list[PendingBatch] = []
    size = 0
    for late, group in itertools.groupby(rows, lambda row: row.given is not None):
        while part := list(itertools.islice(group, BATCH_ROWS)):
            features = batch_from_dicts(row.features for row in part)
            if (names := respell(features.schema.names, published)[0]) != features.schema.names:
                features = features.rename_columns(names)
            targets = batch_from_dicts({"target": row.target} for row in part).column(0)
            _check_targets(targets, published)
            notes: dict[str, Any] = {"labelled": True}
            if late:
                notes |= {"given": [row.given for row in part], "settles": [row.id for row in part]}
            parcels.append(PendingBatch(Batch(features.append_column("", targets)), notes=notes))
            if (size := size + parcels[-1].n_bytes) > MAX_DECODED_BYTES:
                raise Refusal(413, f"the rows are past the limit of {MAX_DECODED_BYTES >> 20} MiB")
    return parcels


def _check_targets(targets: pa.Array, published: Published) -> None:
    """Refuse what would only be skipped, while there is still someone to tell."""
    plan = published.plan
    task = plan.task if plan else published.status["task"] or "classification"
    reader = Plan("target", task, labels=plan.labels if plan else "text")
    if unusable := missing_rows(reader.targets(pa.record_batch({"target": targets}))):
        wanted = "a finite number" if task == "regression" else "a label"
        raise InputError(f"the target {targets[unusable[0]].as_py()!r:.40} is not {wanted}")
