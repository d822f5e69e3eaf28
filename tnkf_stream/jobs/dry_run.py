"""What training would make of a source, found with no store and no learning."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from tnkf_stream.errors import InputError
from tnkf_stream.features.keys import group_rows
from tnkf_stream.jobs.requests import Request
from tnkf_stream.notices import listed, quoted
from tnkf_stream.sources.rows.batch import Batch, Source
from tnkf_stream.sources.rows.column_types import as_text
from tnkf_stream.sources.rows.conventions import DIGITS, SCALED, UNIX, Conventions, Style
from tnkf_stream.sources.rows.options import STDIN
from tnkf_stream.sources.sockets.addresses import is_live
from tnkf_stream.training.loop.new_data import open_file, plan_from
from tnkf_stream.training.loop.skips import SkipPolicy, Skips, skipped_rows
from tnkf_stream.training.loop.target_range import TargetRange, settings_for_range
from tnkf_stream.training.models.answers import NO_KEY
from tnkf_stream.training.plan.matching import ColumnMatcher
from tnkf_stream.training.plan.roles import Plan
from tnkf_stream.training.plan.settings import Settings

_BATCH_ROWS = 8192
_KINDS = {"text": "category", "verbatim": "as written", "time": "time of day", "unknown": "empty"}
_DETAILS: dict[str | None, str] = {
    "dmy": "day first",
    "mdy": "month first",
    "ymd": "year first",
    ",": "decimal comma",
    UNIX: "Unix time",
    DIGITS: "in digits",
    SCALED: "with K, M or B",
}


class ColumnReading(NamedTuple):
    """`sample` is the column's first value, as the model would get it."""

    name: str
    role: str
    read_as: str
    sample: str | None


@dataclass(frozen=True)
class DryRun:
    """`n_rows` would be learned."""

    plan: Plan
    columns: list[ColumnReading]
    n_rows: int
    skips: Skips


def dry_run(request: Request, settings: Settings, limit: int | None = None) -> DryRun:
    """Read the source, or its first `limit` rows. Raise what training would of its reading."""
    source = request.source
    assert source is not None
    if is_live(source) and source != STDIN:
        raise InputError("--dry-run needs a file or a pipe: save some of the stream's rows to one")
    settings = settings_for_range(settings, request.target_range)
    with open_file(source, request.reading, settings, shuffle=request.shuffle) as sampled:
        settings, plan = plan_from(settings, sampled)
        allowed = TargetRange.parse(request.target_range) if request.target_range else TargetRange()
        name, skips, n_read, n_rows = sampled.source.name, Skips(), 0, 0
        matcher = ColumnMatcher({}, plan.known_names(), name)
        for batch in map(matcher.match, _batches(sampled.source, limit)):
            examples = allowed.narrow(plan.examples(batch))
            keys = examples.keys
            keyless = (
                [] if keys is None else np.delete(examples.places, group_rows(keys)[1]).tolist()
            )
            reasons = dict.fromkeys(keyless, NO_KEY) | examples.unusable
            policy = SkipPolicy(request.on_error or "skip")
            skips.add(skipped_rows(batch, reasons, plan, name, n_read), policy)
            n_read += batch.rows.num_rows
            n_rows += len(examples.places) - len(keyless)
        return DryRun(plan, _columns(sampled.rows, settings, plan), n_rows, skips)


def _batches(source: Source, limit: int | None) -> Iterator[Batch]:
    while limit != 0 and (batch := source.read(min(limit or _BATCH_ROWS, _BATCH_ROWS))) is not None:
        limit = limit and limit - batch.rows.num_rows
        yield batch


def _columns(rows: pa.RecordBatch, settings: Settings, plan: Plan) -> list[ColumnReading]:
    known = plan.conventions or Conventions()
    split = known.split_time
    roles: dict[str | None, str] = dict.fromkeys(plan.feature_names(rows.schema.names), "feature")
    if split and split.name in roles:
        roles |= dict.fromkeys(split.replaced, "part of the time")
    roles |= {settings.time: "time", plan.key: "key", plan.weight: "weight", plan.target: "target"}
    readings = []
    for name, column in zip(rows.schema.names, rows.columns, strict=True):
        if name == plan.target and plan.task == "classification":
            read_as = "class"
        elif name != plan.target and name in (settings.categorical or ()):
            read_as = "category"
        elif split and name == split.name:
            read_as = f"date, from {listed(list(split.parts.values()))}"
        else:
            read_as = _described(known.style_of(name), column)
        first = as_text(column.drop_null().slice(0, 1)).to_pylist()
        sample = first[0] if first else None
        if sample and pa.types.is_timestamp(column.type):
            sample = sample.replace(".000000000", "").replace(".000000", "").replace(" ", "T")
        readings.append(ColumnReading(name, roles.get(name, "left out"), read_as, sample))
    return readings


def _described(style: Style, column: pa.Array) -> str:
    if style.kind == "unknown" and column.null_count < len(column):
        return "as it comes"  # It was empty in the rows that settled the others.
    details = [_KINDS.get(style.kind, style.kind)]
    if style.form and "%" in style.form:
        details.append(f"as {style.form}")
    else:
        details += [_DETAILS.get(style.form) or _DETAILS.get(style.convention, "")]
    if style.unit:
        details.append(f"without {quoted(style.unit)}")
    if style.zone:
        details.append("with its offset" if style.zone_is_guessed else f"in {style.zone}")
    return ", ".join(filter(None, details))
