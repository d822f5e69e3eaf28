"""Telling regression from classification by the target's first values."""

import math
from collections.abc import Hashable, Iterable, Sequence

import numpy as np
import pyarrow as pa

from tnkf_stream.arrays import Floats
from tnkf_stream.errors import InputError
from tnkf_stream.estimators.base import Task
from tnkf_stream.estimators.classification import MAX_CLASSES
from tnkf_stream.features.targets import LabelKind, label_kind, read_numbers, read_values
from tnkf_stream.features.values import is_label, to_number
from tnkf_stream.notices import quoted
from tnkf_stream.training.plan.roles import column_named

# Whole numbers are classes where there are this few of them, and each comes up often.
MAX_CODED_CLASSES = 12
MIN_ROWS_A_CLASS = 5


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
    return task, labels, reason


def _is_number(value: object) -> bool:
    """Words such as "yes" read as numbers, but as a target they name classes."""
    is_word = isinstance(value, str) and value.strip().isalpha()
    return not is_word and not math.isnan(to_number(value))


def check_classes(name: str, labels: Sequence[Hashable]) -> list[str]:
    n_classes, n_rows = len(set(labels) - {None}), len(labels) - labels.count(None)
    advice = "check --target and --task"
    if n_classes > MAX_CLASSES:
        limit = f"more than {MAX_CLASSES:,} classes, which is the limit"
        raise InputError(f"the target {quoted(name)} has {limit}: {advice}")
    if n_classes > max(MAX_CODED_CLASSES, n_rows / 2):
        counts = f"{n_classes:,} classes in {n_rows:,} rows"
        return [f"Warning: the target {quoted(name)} has {counts}: {advice}"]
    return []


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
