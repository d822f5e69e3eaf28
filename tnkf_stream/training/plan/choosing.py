"""Choosing the target, the task and the features from the settings and a stream's first rows."""

import math
from collections.abc import Collection, Iterable, Sequence

import numpy as np
import pyarrow as pa

from tnkf_stream.arrays import Floats
from tnkf_stream.errors import InputError
from tnkf_stream.estimators.base import Task
from tnkf_stream.estimators.classification import MAX_CLASSES
from tnkf_stream.features.table import MAX_FEATURES
from tnkf_stream.features.targets import (
    LabelKind,
    label_kind,
    read_labels,
    read_numbers,
    read_values,
)
from tnkf_stream.features.values import TIME_PARTS, is_label, read_row, to_number
from tnkf_stream.notices import listed, logger, quoted
from tnkf_stream.sources.rows.names import find_column, find_columns
from tnkf_stream.training.plan.left_out import columns_to_leave_out
from tnkf_stream.training.plan.roles import Plan, column_named
from tnkf_stream.training.plan.settings import Settings

SAMPLE_ROWS = 10_000
# Whole numbers are classes where there are this few of them, and each comes up often.
MAX_CODED_CLASSES = 12
MIN_ROWS_A_CLASS = 5


def resolve_names(settings: Settings, names: Sequence[str], *, live: bool = False) -> Settings:
    """Spell the columns that the settings name as the data does, and split lists at commas.

    The columns of a `live` stream may change, so only its target has to be among `names`.

    >>> resolve_names(Settings(ignore=["a, unit price"]), ["a", "Unit_Price", "y"]).ignore
    ['a', 'Unit_Price']
    """
    changes: dict[str, object] = {
        role: named_columns(wanted, names, f"--{role}", optional=live)
        for role in ("features", "ignore", "categorical")
        if (wanted := getattr(settings, role))
    }
    if settings.target is not None:
        changes["target"] = find_column(settings.target, names, "--target")
    if settings.key is not None:
        try:
            changes["key"] = find_column(settings.key, names, "--key")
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
) -> Plan:
    """Give each column its role and say what was chosen, or raise InputError.

    `later` are the rows after the sample. They are read only while the task is in doubt.
    """
    names = sample.schema.names
    settings = resolve_names(settings, names, live=live)
    key, ignored = settings.key, settings.ignore or []
    features = [name for name in settings.features or () if name not in ignored]
    asked_for = {settings.target, key, *ignored, *features, *(settings.categorical or ())}
    left_out = {n: why for n, why in columns_to_leave_out(sample).items() if n not in asked_for}
    target = settings.target or default_target(sample, {key, *ignored, *features, *left_out})
    if target == key or target in features or key in features:
        raise InputError("the target, the key and the features must be different columns")

    task, labels, reason = choose_task(sample.column(target), target, settings.task, later)
    only = features if settings.features else None
    plan = Plan(target, task, only, [*ignored, *left_out], key, labels)
    chosen = plan.feature_names(names)
    if only is None:
        say_left_out(left_out)
    if not chosen and not live:
        raise InputError(f"no feature is left beside the target {quoted(target)}")
    if len(chosen) > MAX_FEATURES:
        raise InputError(f"there are {len(chosen):,} features, but the limit is {MAX_FEATURES:,}")
    why_target = "" if settings.target else " (the last usable column; --target overrides)"
    logger.info("Target: %s%s", quoted(target), why_target)
    logger.info("Task: %s%s", task, f" ({reason}; --task overrides)" if reason else "")
    logger.info("Features (%s): %s", f"{len(chosen):,}", listed(chosen, most=12))
    return plan


def say_left_out(reasons: dict[str, str]) -> None:
    for why in dict.fromkeys(reasons.values()):
        names = [name for name, reason in reasons.items() if reason == why]
        logger.warning("Left out: %s (%s)", listed(names), why)


def default_target(rows: pa.RecordBatch, taken: Collection[str | None]) -> str:
    """Return the last column that is not taken and holds no dates or times."""
    for name in reversed(rows.schema.names):
        if name not in taken and not _holds_times(rows.column(name)):
            return str(name)
    raise InputError("no column is left to be the target: name one with --target")


def _holds_times(column: pa.Array) -> bool:
    first = read_values(column.drop_null().slice(0, 1))
    return any(part in TIME_PARTS for value in first for part in read_row({"": value})[0])


def choose_task(
    column: pa.Array, name: str, task: Task | None, later: Iterable[pa.RecordBatch] = ()
) -> tuple[Task, LabelKind, str]:
    """Return the task, how the labels are spelled, and the reason where `task` is None.

    >>> choose_task(pa.array([0, 1] * 10), "y", None)
    ('classification', 'number', 'the target holds 2 different whole numbers')
    """
    later = iter(later)
    while not (values := [v for v in read_values(column) if is_label(v) and v != ""]):
        if (rows := next(later, None)) is None:
            raise InputError(
                f"the target {quoted(name)} holds no value: name another with --target"
            )
        column = column_named(rows, name)
    numbers = _present(read_numbers(column))
    labels, reason = label_kind(values), ""
    if task is None and labels == "boolean":
        task, reason = "classification", "the target is true or false"
    elif task is None and 2 * sum(map(_is_number, values)) <= len(values):
        task, reason = "classification", "the target is text"
    elif task is None:
        task, reason = _task_of_numbers(numbers, (column_named(rows, name) for rows in later))
    if task == "regression" and not len(numbers):
        raise InputError(f"regression needs numbers, but {quoted(name)} holds {values[0]!r:.40}")
    if task == "classification":
        _check_classes(name, len(set(read_labels(column, labels)) - {None}), len(values))
    return task, labels, reason


def _is_number(value: object) -> bool:
    """Words such as "yes" read as numbers, but as a target they name classes."""
    is_word = isinstance(value, str) and value.strip().isalpha()
    return not is_word and not math.isnan(to_number(value))


def _check_classes(name: str, n_classes: int, n_rows: int) -> None:
    advice = "check --target and --task"
    if n_classes > MAX_CLASSES:
        limit = f"more than {MAX_CLASSES:,} classes, which is the limit"
        raise InputError(f"the target {quoted(name)} has {limit}: {advice}")
    if n_classes > max(MAX_CODED_CLASSES, n_rows / 2):
        counts = f"{n_classes:,} classes in {n_rows:,} rows"
        logger.warning("Warning: the target %s has %s: %s", quoted(name), counts, advice)


def _task_of_numbers(numbers: Floats, later: Iterable[pa.Array]) -> tuple[Task, str]:
    distinct, n_rows = np.unique(numbers), len(numbers)
    # The start of a sorted file shows few of its values, whatever they stand for.
    if _look_like_codes(distinct) and np.count_nonzero(np.diff(numbers)) < len(distinct):
        for column in later:
            distinct = np.union1d(distinct, _present(read_numbers(column)))
            if not _look_like_codes(distinct):
                break
    if _look_like_codes(distinct) and 1 < len(distinct) <= n_rows / MIN_ROWS_A_CLASS:
        return "classification", f"the target holds {len(distinct)} different whole numbers"
    return "regression", "the target is numeric"


def _look_like_codes(distinct: Floats) -> bool:
    return len(distinct) <= MAX_CODED_CLASSES and bool((distinct == np.round(distinct)).all())


def _present(numbers: Floats) -> Floats:
    return numbers[~np.isnan(numbers)]
