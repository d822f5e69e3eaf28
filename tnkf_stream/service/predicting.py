"""What `POST /predict` does."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from pydantic_core import to_json

from tnkf_stream.arrays import Floats
from tnkf_stream.errors import InputError
from tnkf_stream.features.table import ROWS_AHEAD, Table
from tnkf_stream.notices import listed
from tnkf_stream.parallel import keep_a_core
from tnkf_stream.service.backends import NO_ROWS, Backend, Refusal
from tnkf_stream.service.bodies import OneOrMany, parse_arrow
from tnkf_stream.service.shapes import MAX_WARNINGS, Query
from tnkf_stream.sources.rows.batch import Batch
from tnkf_stream.sources.rows.column_types import concatenate
from tnkf_stream.sources.rows.json_rows import batch_from_dicts, flatten_row
from tnkf_stream.sources.rows.reading import Reading
from tnkf_stream.sources.sockets.wire import BATCH_ROWS, flat_parts
from tnkf_stream.sources.sockets.wire_arrow import write_stream
from tnkf_stream.sources.spelling.cells import Complaint, read_batch, read_dict
from tnkf_stream.training.live.entries import given_state
from tnkf_stream.training.live.run import Published
from tnkf_stream.training.loop.asking import Wanted, read_ahead
from tnkf_stream.training.loop.learning import View
from tnkf_stream.training.loop.outputs import (
    PROBABILITY_PREFIX,
    QUANTILE_PREFIX,
    output_columns,
    output_lists,
)
from tnkf_stream.training.models.answers import Answer
from tnkf_stream.training.plan.matching import matched, respell

MAX_REMEMBERED = 100_000
MAX_REMEMBERED_BYTES = 256 << 10
_QUICK_BYTES = 4096
_NESTED = {PROBABILITY_PREFIX: "probabilities", QUANTILE_PREFIX: "quantiles"}
_QUERIES = OneOrMany(Query, '{"features": {...}}')


@dataclass(frozen=True)
class Question:
    body: bytes
    arrow_in: bool
    arrow_out: bool
    wanted: Wanted
    ahead: Sequence[float]  # None, one for all rows, or one for each.
    may_remember: bool

    @property
    def may_wait_for_store(self) -> bool:
        """Whether a row may have an `id`, under which its prediction is stored."""
        return not self.arrow_in and b'"id"' in self.body


@dataclass(frozen=True)
class _Part:
    """The answer to some of a request's rows, and by row the unknown columns and odd cells."""

    answer: Answer
    unknown: dict[int, list[str]]
    warnings: dict[int, list[str]]

    @property
    def n_rows(self) -> int:
        return len(self.answer.rows)


class PredictHandler:
    """Answers all the rows of a request from one published state."""

    def __init__(self, backend: Backend, count: Callable[[int], None]) -> None:
        self._backend, self._count = backend, count

    def is_quick(self, question: Question) -> bool:
        """Say whether the answer takes little work, and waits for neither a disk nor a lock."""
        status = self._backend.published.status
        return (
            len(question.body) <= _QUICK_BYTES
            and not question.arrow_in
            and not question.may_wait_for_store
            and status["key"] is None
            and status["learner"].get("solver") == "grid"
        )

    def answer(self, question: Question) -> bytes:
        keep_a_core()
        queries: list[Query] = []
        if question.arrow_in:
            rows, many = parse_arrow(question.body), True
            batches, n_rows = flat_parts(rows, Reading("the request")), rows.num_rows
        else:
            queries, many = _QUERIES.parse(question.body)
            batches, n_rows = _json_batches(queries), len(queries)
        # A remembered row is learned when its label comes, so it is more than a query.
        if not question.may_remember and any(query.id is not None for query in queries):
            raise Refusal(403, "this token allows queries only, and an `id` stores the row")
        published = self._backend.published
        ahead = _distances(question.ahead, queries, n_rows)
        if len(queries) == 1:
            parts = [_predict_row(queries[0].features, published, ahead)]
        else:
            parts = []
            for batch in batches:
                own, ahead = (None, None) if ahead is None else np.split(ahead, [batch.num_rows])
                parts.append(_predict_batch(batch, published, own))
        if question.arrow_out:
            content = _as_arrow(parts, question.wanted)
        else:
            content = _as_json(parts, question.wanted, queries, many)
        self._remember(queries, parts, published.status["rows"])
        self._count(n_rows)
        return content

    def _remember(self, queries: Sequence[Query], parts: Sequence[_Part], rows: int) -> None:
        places = ((part.answer, row) for part in parts for row in range(part.n_rows))
        given = {}
        for query, (answer, row) in zip(queries, places, strict=False):
            if query.id is not None:
                features = to_json(query.features)
                if len(features) > MAX_REMEMBERED_BYTES:
                    limit = f"{MAX_REMEMBERED_BYTES >> 10} KiB"
                    raise Refusal(413, f"a row with an id may have at most {limit} of features")
                forecast = given_state(answer.forecast, row)
                given[str(query.id)] = {"features": features, "forecast": forecast, "rows": rows}
        if given:
            self._backend.store.predictions.remember(given, limit=MAX_REMEMBERED)


def _distances(ahead: Sequence[float], queries: Sequence[Query], n_rows: int) -> Floats | None:
    """Return how far ahead each row lies, with NaN where that is not said."""
    own = {row: query.ahead for row, query in enumerate(queries) if query.ahead is not None}
    if not ahead and not own:
        return None
    if len(ahead) not in (0, 1, n_rows):
        raise InputError(f"ahead has {len(ahead):,} values for {n_rows:,} rows")
    distances = np.full(n_rows, ahead or np.nan)
    for row, said in own.items():
        distances[row] = read_ahead(str(said), "ahead")
    return distances


def _as_json(parts: Sequence[_Part], wanted: Wanted, queries: Sequence[Query], many: bool) -> bytes:
    replies = [reply for part in parts for reply in _as_objects(part, wanted)]
    for query, reply in zip(queries, replies, strict=False):
        if query.id is not None:
            reply["id"] = query.id
    return to_json(replies if many else replies[0], inf_nan_mode="null")


def _json_batches(queries: Sequence[Query]) -> Iterator[pa.RecordBatch]:
    for start in range(0, len(queries), BATCH_ROWS):
        yield batch_from_dicts(query.features for query in queries[start : start + BATCH_ROWS])


def _predict_batch(rows: pa.RecordBatch, published: Published, ahead: Floats | None) -> _Part:
    rows = matched(rows, published.names)
    view, unknown = _prepare(rows.schema.names, published)
    unknown_by_row: dict[int, list[str]] = {}
    for name in unknown:
        for row in np.flatnonzero(rows.column(name).is_valid()).tolist():
            unknown_by_row.setdefault(row, []).append(name)
    batch, complaints = read_batch(Batch(rows), published.conventions)
    return _Part(view.predict(batch.rows, ahead), unknown_by_row, _warnings(complaints, published))


def _predict_row(features: dict[str, Any], published: Published, ahead: Floats | None) -> _Part:
    """Do the same for one row. Going round Arrow would double the cost of the usual request."""
    flat = flatten_row(features)
    names = respell(list(flat), published.names)
    view, unknown = _prepare(names, published)
    row, key = dict(zip(names, flat.values(), strict=True)), view.plan.key
    unknown = [name for name in unknown if row[name] is not None]
    row, complaints = read_dict(row, published.conventions)
    table = Table.from_rows([{name: row[name] for name in view.plan.feature_names([*row])}])
    keys = None if key is None else view.plan.keys(batch_from_dicts([{key: row.get(key)}]))
    answer = view.predict_table(table.with_extra(ROWS_AHEAD, ahead), keys)
    return _Part(answer, {0: unknown} if unknown else {}, _warnings(complaints, published))


def _prepare(names: Sequence[str], published: Published) -> tuple[View, list[str]]:
    """Return what answers, and the names that it has never met; or refuse."""
    if published.view is None:
        raise Refusal(503, NO_ROWS)
    if published.has_rare_features:  # It keeps no list of their names.
        return published.view, []
    unknown = [name for name in names if name not in published.names]
    columns = published.status["columns"]
    if unknown and columns and published.names.isdisjoint(published.view.plan.feature_names(names)):
        raise InputError(
            f"the request shares no feature with the model: it has {listed(unknown)}, "
            f"and the model has {listed(list(columns))}"
        )
    return published.view, unknown


def _warnings(complaints: list[Complaint], published: Published) -> dict[int, list[str]]:
    by_row: dict[int, list[str]] = {}
    for complaint in complaints:
        for row in complaint.rows if complaint.column in published.status["columns"] else ():
            by_row.setdefault(row, []).append(str(complaint))
    return by_row


def _as_arrow(parts: Sequence[_Part], wanted: Wanted) -> bytes:
    batches = [
        pa.record_batch(output_columns(part.answer, wanted) | {"rows": part.answer.rows})
        for part in parts
    ]
    rows = concatenate(batches) if batches else pa.record_batch({})
    # In the schema's metadata, so that the columns are the same for every request.
    warnings = {each: None for part in parts for row in part.warnings.values() for each in row}
    if warnings:
        rows = rows.replace_schema_metadata({"warnings": to_json(list(warnings)[:MAX_WARNINGS])})
    return write_stream(rows)


def _as_objects(part: _Part, wanted: Wanted) -> list[dict[str, Any]]:
    replies: list[dict[str, Any]] = [{} for _ in range(part.n_rows)]
    for name, column in output_lists(part.answer, wanted).items():
        prefix = next(filter(name.startswith, _NESTED), "")
        label = name.removeprefix(prefix)
        for reply, value in zip(replies, column, strict=True):
            (reply.setdefault(_NESTED[prefix], {}) if prefix else reply)[label] = value
    for reply, rows in zip(replies, part.answer.rows.tolist(), strict=True):
        reply["rows"] = rows
    for row, names in part.unknown.items():
        replies[row]["unknown_features"] = names
    for row, warnings in part.warnings.items():
        replies[row]["warnings"] = warnings
    return replies
