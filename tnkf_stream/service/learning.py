"""What `POST /learn` does."""

import hashlib
import itertools
import threading
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from pydantic_core import from_json, to_json

from tnkf_stream.arrays import State
from tnkf_stream.errors import InputError
from tnkf_stream.features.keys import group_rows
from tnkf_stream.notices import listed
from tnkf_stream.service import predicting
from tnkf_stream.service.backends import Backend, Refusal
from tnkf_stream.service.bodies import MAX_DECODED_BYTES, OneOrMany
from tnkf_stream.service.shapes import MAX_ID_LENGTH, MAX_WARNINGS, Example, Learned, NotLearned
from tnkf_stream.sources.rows.batch import Batch
from tnkf_stream.sources.rows.json_rows import batch_from_dicts
from tnkf_stream.sources.sockets.inbox import PendingBatch
from tnkf_stream.sources.sockets.wire import BATCH_ROWS
from tnkf_stream.sources.spelling.cells import read_batch
from tnkf_stream.training.live.entries import to_batch
from tnkf_stream.training.live.run import Delivery, Published, StillQueued
from tnkf_stream.training.live.source import DEFAULT_TARGET
from tnkf_stream.training.models.answers import NO_KEY
from tnkf_stream.training.plan.matching import matched
from tnkf_stream.training.plan.roles import Plan

_EXAMPLES = OneOrMany(Example, '{"features": {...}, "target": ...}')


class _Row(NamedTuple):
    place: int  # In the request.
    features: dict[str, Any]
    target: Any
    id: str | None
    settles: bool = False  # Whether a prediction is remembered under the id.
    given: State | None = None  # Its forecast, unless a rollback has dropped the model behind it.


class _Taken(NamedTuple):
    """A request that was not refused. It has no `delivery` if all its rows came before."""

    places: list[int]
    warnings: list[str]
    delivery: Delivery | None


class LearnHandler:
    """Checks a request's rows, joins late labels to their predictions, and hands them over."""

    def __init__(self, backend: Backend) -> None:
        self._backend = backend
        self._lock = threading.Lock()
        # The ids that are being labelled, each with a test of whether that is over.
        self._settling: dict[str, Callable[[], bool]] = {}
        # Requests that were told to try again while their rows stayed queued, by their digests.
        self._unanswered: list[tuple[bytes, _Taken]] = []

    def learn(self, body: bytes) -> Learned:
        digest = hashlib.sha256(body).digest()
        taken = self._first_try(digest) or self._take(body)
        try:
            refused = taken.delivery.wait() if taken.delivery else {}
        except StillQueued:
            with self._lock:
                self._unanswered.append((digest, taken))
            raise
        skipped = [NotLearned(row=taken.places[at], reason=why) for at, why in refused.items()]
        if skipped and len(skipped) == len(taken.places):
            raise InputError(f"row {skipped[0].row}: {skipped[0].reason}")
        return Learned(
            accepted=len(taken.places) - len(skipped),
            rows=self._backend.published.status["rows"],
            skipped=skipped or None,
            warnings=taken.warnings[:MAX_WARNINGS] or None,
        )

    def _first_try(self, digest: bytes) -> _Taken | None:
        """Return the earlier request that this one repeats, so that its rows are taken once."""
        with self._lock:
            for place, (earlier, _) in enumerate(self._unanswered):
                if earlier == digest:
                    return self._unanswered.pop(place)[1]
        return None

    def _take(self, body: bytes) -> _Taken:
        examples, _ = _EXAMPLES.parse(body)
        ids = [str(example.id) for example in examples if example.id is not None]
        receipts = {place: name for place, each in enumerate(examples) if (name := _receipt(each))}
        predictions, delivery = self._backend.store.predictions, None
        self._reserve(ids)
        try:
            remembered = predictions.recall([*ids, *receipts.values()]) if ids else {}
            rows = _rows(examples, remembered)
            parcels, warnings = _parcels(rows, self._backend.published)
            # Stored before the rows: a receipt counts only once their commit has forgotten the id.
            late = [row.place for row in rows if row.settles and row.place in receipts]
            predictions.remember({receipts[at]: {} for at in late}, limit=predicting.MAX_REMEMBERED)
            delivery = self._backend.offer(parcels) if parcels else None
        finally:
            is_over = delivery.receipt.done if delivery else lambda: True
            with self._lock:
                self._settling |= dict.fromkeys(ids, is_over)
        return _Taken([row.place for row in rows], warnings, delivery)

    def _reserve(self, ids: Sequence[str]) -> None:
        """Keep a second label from the same prediction until the first has settled it."""
        if len(set(ids)) < len(ids):
            raise InputError("two rows have the same id")
        with self._lock:
            self._settling = {name: over for name, over in self._settling.items() if not over()}
            if taken := sorted(self._settling.keys() & ids):
                raise Refusal(409, f"another request is labelling {listed(taken)}")
            self._settling |= dict.fromkeys(ids, lambda: False)


def _receipt(example: Example) -> str | None:
    """Name the record that this late label has come. It is too long to be anyone's id.

    Only a label with features needs one: once its id is forgotten, it looks like a fresh row.
    """
    if example.id is None or example.features is None:
        return None
    content = [str(example.id), example.target, sorted(example.features.items())]
    return hashlib.sha256(to_json(content)).hexdigest().rjust(MAX_ID_LENGTH + 1, "#")


def _rows(examples: Sequence[Example], remembered: dict[str, State]) -> list[_Row]:
    """Return the rows to learn, which leave out each late label that came before."""
    rows, unknown = [], []
    for place, example in enumerate(examples):
        name = None if example.id is None else str(example.id)
        if name is not None and name in remembered:
            features = example.features or from_json(remembered[name]["features"])
            given = remembered[name]["forecast"]
            rows.append(_Row(place, features, example.target, name, True, given))
        elif example.features is not None:
            if _receipt(example) not in remembered:
                rows.append(_Row(place, example.features, example.target, name))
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


def _parcels(rows: Sequence[_Row], published: Published) -> tuple[list[PendingBatch], list[str]]:
    """Return the rows as they were sent, and what is odd about their cells; or refuse."""
    parcels: list[PendingBatch] = []
    warnings: list[str] = []
    target = published.status["target"] or DEFAULT_TARGET
    size = 0
    for _, group in itertools.groupby(rows, lambda row: row.given is not None):
        while part := list(itertools.islice(group, BATCH_ROWS)):
            features = matched(batch_from_dicts(row.features for row in part), published.names)
            targets = batch_from_dicts({"target": row.target} for row in part).column(0)
            notes = _notes(part)
            parcels.append(PendingBatch(Batch(features.append_column("", targets)), notes=notes))
            if (size := size + parcels[-1].n_bytes) > MAX_DECODED_BYTES:
                raise Refusal(413, f"the rows are past the limit of {MAX_DECODED_BYTES >> 20} MiB")
            batch = to_batch(parcels[-1], 0, len(part), target)
            batch, complaints = read_batch(batch, published.conventions)
            warnings += [f"row {part[each.rows[0]].place}: {each}" for each in complaints]
            if unusable := _unusable(batch, target, published):
                raise InputError(f"row {part[min(unusable)].place}: {unusable[min(unusable)]}")
    return parcels, warnings


def _notes(rows: Sequence[_Row]) -> dict[str, Any]:
    notes: dict[str, Any] = {"labelled": True}
    if any(row.id is not None for row in rows):
        notes["ids"] = [row.id for row in rows]
        notes["settles"] = [row.id for row in rows if row.settles]
    if rows[0].given is not None:
        notes["given"] = [row.given for row in rows]
    return notes


def _unusable(batch: Batch, target: str, published: Published) -> dict[int, str]:
    """Find what the loop would skip, while the whole request can still be refused."""
    status = published.status
    # Before the first row there is no plan, and any label may yet make the task classification.
    plan = published.plan or Plan(target, status["task"] or "classification")
    examples = published.target_range.narrow(plan.examples(batch))
    if examples.keys is None:
        return examples.unusable
    keyless = np.delete(examples.places, group_rows(examples.keys)[1])
    return dict.fromkeys(keyless.tolist(), NO_KEY) | examples.unusable
