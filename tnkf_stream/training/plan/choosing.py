"""Choosing the target, the task and the features from the settings and a stream's first rows."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass
from itertools import chain

import pyarrow as pa

from tnkf_stream.errors import InputError
from tnkf_stream.features.table import MAX_FEATURES, Table
from tnkf_stream.features.targets import read_labels, read_values
from tnkf_stream.features.values import TIME_PARTS, read_row
from tnkf_stream.notices import listed, logger, quoted
from tnkf_stream.sources.rows.column_types import INNER, LATE
from tnkf_stream.sources.rows.conventions import NOMINAL, Conventions
from tnkf_stream.sources.rows.names import find_column, find_columns
from tnkf_stream.training.plan.hints import hints
from tnkf_stream.training.plan.left_out import (
    columns_to_leave_out,
    is_index,
    not_for_features,
    rows_ahead,
)
from tnkf_stream.training.plan.roles import Plan, column_named
from tnkf_stream.training.plan.settings import Settings
from tnkf_stream.training.plan.task import check_classes, choose_task

SAMPLE_ROWS = 10_000
# A column that fewer of the rows have is a remark or an event, not what they are about.
_LEAST_TARGET_SHARE = 0.05


def resolve_names(settings: Settings, names: Sequence[str], *, live: bool = False) -> Settings:
    """Spell the columns that the settings name as the data does, and split lists at commas.

    The columns of a `live` stream may change, so only its target has to be among `names`.

    >>> resolve_names(Settings(ignore=["a, unit price"]), ["a", "Unit_Price", "y"]).ignore
    ['a', 'Unit_Price']
    """
    changes: dict[str, object] = {
        role: named_columns(wanted, names, f"--{role}", optional=live)
        for role in ("features", "ignore", "categorical", "series")
        if (wanted := getattr(settings, role))
    }
    if settings.target is not None:
        changes["target"] = find_column(settings.target, names, "--target")
    for role in ("key", "weight", "time"):
        if (name := getattr(settings, role)) is not None:
            try:
                changes[role] = find_column(name, names, f"--{role}")
            except InputError:
                if not live:
                    raise
    return settings.model_copy(update=changes)


def named_columns(
    wanted: Sequence[str], names: Sequence[str], flag: str, *, optional: bool = False
) -> list[str]:
    """Return the columns that a flag names. A comma separates names, unless it is part of one."""
    found: list[str] = []
    for text in wanted:
        for name in [text] if text in names else filter(None, map(str.strip, text.split(","))):
            try:
                found += find_columns([name], names, flag)
            except InputError:
                if not optional:
                    raise
                found.append(name)
    if wanted and not found:
        raise InputError(f"{flag} names no column")
    return list(dict.fromkeys(found))


def choose_plan(
    settings: Settings,
    sample: pa.RecordBatch,
    *,
    live: bool = False,
    later: Iterable[pa.RecordBatch] = (),
    conventions: Conventions | None = None,
) -> Plan:
    """Give each column its role and say what was chosen, or raise InputError.

    `later` are the rows after the sample. They are read only while something is in doubt.
    `conventions` are those by which the sample was read.
    """
    choice = choose_quietly(settings, sample, live=live, later=later, conventions=conventions)
    choice.say()
    return choice.plan


@dataclass(frozen=True)
class Choice:
    """A plan, with what to tell the user about it."""

    plan: Plan
    warnings: list[str]
    summary: list[str]

    def say(self) -> None:
        for warning in self.warnings:
            logger.warning("%s", warning)
        for line in self.summary:
            logger.info("%s", line)


def choose_quietly(
    settings: Settings,
    sample: pa.RecordBatch,
    *,
    live: bool = False,
    later: Iterable[pa.RecordBatch] = (),
    conventions: Conventions | None = None,
) -> Choice:
    """Do as `choose_plan` does, but leave it to the caller to say so."""
    names = sample.schema.names
    settings = resolve_names(settings, names, live=live)
    key, ignored = settings.key, settings.ignore or []
    features = [name for name in settings.features or () if name not in ignored]
    series = settings.series or []
    named = {key, settings.weight, settings.time, *series, *ignored, *features}
    asked_for = {settings.target, *named, *(settings.categorical or ())}
    left_out = columns_to_leave_out(sample.select([n for n in names if n not in asked_for]), later)
    known = conventions or Conventions()
    left_out |= {
        name: why for name, why in not_for_features(known).items() if name not in asked_for
    }
    target = settings.target or default_target(sample, {*named, *left_out}, later, known)
    if target == key or target in features or key in features:
        raise InputError("the target, the key and the features must be different columns")
    if settings.weight in {target, key, settings.time, *features} - {None}:
        raise InputError(f"the weight {quoted(str(settings.weight))} cannot have another role too")
    warnings = _check_time(settings, target, sample)
    if clash := {*series} & {target, key, settings.time, settings.weight, *ignored}:
        raise InputError(
            f"--series {quoted(min(clash))} is a feature, and cannot have another role"
        )
    features += [name for name in filter(None, (settings.time, *series)) if name not in features]

    is_nominal = settings.task is None and known.style_of(target).form == NOMINAL
    wanted = "classification" if is_nominal else settings.task
    task, labels, reason = choose_task(sample.column(target), target, wanted, later)
    reason = "the header lists the target's classes" if is_nominal else reason
    only = features if settings.features else None
    plan = Plan(
        target, task, only, [*ignored, *left_out], key, labels, conventions, settings.weight
    )
    chosen = plan.feature_names(names)
    if not chosen and not live:
        raise InputError(f"no feature is left beside the target {quoted(target)}")
    # Only what most rows have counts: sparse features have no such limit.
    if (n_dense := sum(2 * sample[n].null_count < len(sample) for n in chosen)) > MAX_FEATURES:
        raise InputError(f"there are {n_dense:,} features, but the limit is {MAX_FEATURES:,}")
    warnings += [] if only else left_out_notices(left_out)
    if task == "classification":
        warnings += check_classes(target, read_labels(sample.column(target), labels))
    codes = settings.categorical or ()
    warnings += hints(sample.select([n for n in (*chosen, target) if n not in codes]), target)
    why_target = "" if settings.target else " (the last usable column; --target overrides)"
    summary = [
        f"Target: {quoted(target)}{why_target}",
        f"Task: {task}" + (f" ({reason}; --task overrides)" if reason else ""),
        f"Features ({len(chosen):,}): {listed(chosen, most=12)}",
    ]
    return Choice(plan, warnings, summary)


def _check_time(settings: Settings, target: str, sample: pa.RecordBatch) -> list[str]:
    if (name := settings.time) is None:
        return []
    if name in (target, settings.key, *(settings.ignore or ()), *(settings.categorical or ())):
        roles = "the target, the key, ignored or categorical"
        raise InputError(f"--time {quoted(name)} is a feature, so it cannot be {roles}")
    if name not in sample.schema.names:
        return [f"Warning: no row so far has the column {quoted(name)} that --time names"]
    table = Table.from_arrow(sample.select([name]))
    if table.words and not table.numbers:
        first = sample[name].drop_null()[0].as_py()
        raise InputError(
            f"--time needs dates or numbers, but {quoted(name)} holds {first!r:.40}: "
            "--time-format says how they are written"
        )
    return []


def left_out_notices(reasons: dict[str, str]) -> list[str]:
    return [
        f"Left out: {listed([name for name in reasons if reasons[name] == why])} ({why})"
        for why in dict.fromkeys(reasons.values())
    ]


def say_left_out(reasons: dict[str, str]) -> None:
    for notice in left_out_notices(reasons):
        logger.warning("%s", notice)


def default_target(
    rows: pa.RecordBatch,
    taken: Collection[str | None],
    later: Iterable[pa.RecordBatch] = (),
    conventions: Conventions | None = None,
) -> str:
    """Return the last column that is not taken, nearly empty, late to appear, an index or of times.

    >>> default_target(pa.record_batch({"x": [1], "y": [2], "note": [None]}), ())
    'y'
    """
    if conventions and conventions.split_time:
        taken = {*taken, *conventions.split_time.parts.values()}
    candidates = [
        field.name
        for field, column in zip(rows.schema, rows.columns, strict=True)
        if field.name not in taken
        and not (is_index(field) or _is_late(field, column) or _holds_times(column))
    ]
    filled = {name for name in rows.schema.names if rows[name].null_count < len(rows)}
    for name in reversed(candidates):
        if _is_filled(name, chain([rows], rows_ahead(later))) and filled - {name}:
            return str(name)
    if candidates:  # Rather an empty target, which is refused, than the only feature.
        return str(candidates[-1])
    raise InputError("no column is left to be the target: name one with --target")


def _is_filled(name: str, parts: Iterable[pa.RecordBatch]) -> bool:
    n_rows = n_filled = 0
    for part in parts:
        n_rows += part.num_rows
        n_filled += column_named(part, name).is_valid().true_count
        if n_filled > _LEAST_TARGET_SHARE * n_rows:
            return True
    return False


def _is_late(field: pa.Field, column: pa.Array) -> bool:
    """A stream may open with an odd row or two, such as a query with no target."""
    if LATE not in (field.metadata or {}):
        return False
    if field.metadata[LATE] == INNER:
        return True
    return bool(column.slice(0, 3).null_count == 3 or 2 * column.null_count > len(column))


def _holds_times(column: pa.Array) -> bool:
    first = read_values(column.drop_null().slice(0, 1))
    return any(part in TIME_PARTS for value in first for part in read_row({"": value})[0])
