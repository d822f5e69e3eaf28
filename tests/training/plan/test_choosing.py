from datetime import datetime
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pytest

from tnkf_stream.errors import InputError
from tnkf_stream.sources.rows.column_types import concatenate
from tnkf_stream.sources.rows.json_rows import batch_from_dicts
from tnkf_stream.training.loop.sortedness import TargetOrder
from tnkf_stream.training.plan.choosing import choose_plan
from tnkf_stream.training.plan.settings import Settings


def rows_with(target, **more):
    return pa.record_batch({"x": np.linspace(0.1, 1, len(target)), "y": target, **more})


@pytest.mark.parametrize(
    ("target", "task"),
    [
        (["a", "b"], "classification"),
        (["yes"], "classification"),
        ([True], "classification"),
        ([0, 1] * 20, "classification"),
        ([-1.0, 1.0, None] * 20, "classification"),
        (list(range(10)) * 20, "classification"),
        (["0", "1"] * 20, "classification"),
        (list(range(40)) * 20, "regression"),
        ([0.5, 1.5] * 20, "regression"),
        ([3, 5, 8, 9], "regression"),
        ([1], "regression"),
        ([Decimal("1.25"), Decimal("2.50")], "regression"),
        (["1.5", "2.5", "oops"], "regression"),
    ],
)
def test_the_task_follows_the_target(target, task):
    assert choose_plan(Settings(), rows_with(target)).task == task


@pytest.mark.parametrize(("rest", "task"), [([1], "classification"), (range(50), "regression")])
@pytest.mark.parametrize("start", [[0] * 50, [None] * 50])
def test_the_start_of_a_sorted_file_does_not_decide_the_task(start, rest, task):
    later = [rows_with([0] * 50), rows_with(list(rest))]
    assert choose_plan(Settings(), rows_with(start), later=later).task == task


def test_a_left_out_column_is_no_default_target_but_can_be_asked_for(caplog):
    rows = rows_with([0.5, 2.5, 1.5], id=[1, 2, 3], __index_level_0__=[7, 8, 9])
    plan = choose_plan(Settings(), rows)
    assert (plan.target, plan.feature_names(rows.schema.names)) == ("y", ["x"])
    assert "'id' (a row id)" in caplog.text
    assert choose_plan(Settings(features=["x,id"]), rows).features == ["x", "id"]


@pytest.mark.parametrize("when", [datetime(2024, 5, 1), "2024-05-01 10:00"])
def test_a_time_is_a_feature_not_the_default_target(when):
    assert choose_plan(Settings(), rows_with([0.5, 2.5], when=[when] * 2)).target == "y"


@pytest.mark.parametrize(
    "lines",
    [
        [{"x": 1, "y": 0.5, "note": None}] * 9,
        [{"x": 1, "y": 0.5}] * 4 + [{"x": 1, "y": 0.5, "extra": 2}] * 20,
        [{"x": 1, "y": 0.5}, {"x": 1, "y": 0.5, "extra": 2}] + [{"x": 1, "y": 0.5}] * 9,
        [{"x": 1, "y": 0.5}] + [{"shop": "a", "x": 1, "y": 0.5}] * 9,
        [{"x": 1, "y": 0.5}] + [{"x": 1, "shop": "a", "y": 0.5}] * 9,
        [{"x": 1, "y": 0.5, "end": None}] * 99 + [{"x": 1, "y": 0.5, "end": "Logged"}],
        [{"x": 1}] + [{"x": 1, "y": 0.5}] * 9,
        [{"x": 1, "y": None}] * 9 + [{"x": 1, "y": 0.5}] * 4,
    ],
)
@pytest.mark.parametrize("size", [1, 100])
def test_the_default_target_is_not_empty_or_late(lines, size):
    batches = [
        batch_from_dicts(lines[start : start + size]) for start in range(0, len(lines), size)
    ]
    assert choose_plan(Settings(), concatenate(batches)).target == "y"


@pytest.mark.parametrize(
    ("odd", "hint"),
    [([-200] * 3, "--null -200"), ([9999] * 3, "--null 9999"), ([-200], None), ([0] * 9, None)],
)
def test_a_recurring_far_value_gets_a_hint(caplog, odd, hint):
    choose_plan(Settings(), rows_with([*np.linspace(50, 60, 40), *odd]))
    assert hint in caplog.text if hint else not caplog.text


def test_nearly_as_many_classes_as_rows_get_a_warning(caplog):
    choose_plan(Settings(task="classification"), rows_with(np.arange(50) + 0.5))
    assert "50 classes in 50 rows" in caplog.text


def test_impossible_tasks_are_refused():
    with pytest.raises(InputError, match="needs numbers"):
        choose_plan(Settings(task="regression"), rows_with(["a", "b"]))
    with pytest.raises(InputError, match="1,000 classes"):
        choose_plan(Settings(task="classification"), rows_with(np.arange(2000) + 0.5))


@pytest.mark.parametrize(
    ("targets", "is_sorted"),
    [
        (np.arange(100.0), True),
        (-np.arange(100.0) // 10, True),
        (np.random.default_rng(0).normal(size=100).cumsum(), False),
        (np.ones(100), False),
        (["a"] * 40 + ["b"] * 30 + ["c"] * 30, True),
        (["a"] * 60 + ["b"] + ["a"] * 39, False),
        (["a", "b"] * 50, False),
    ],
)
def test_sorted_targets_are_told_from_others(targets, is_sorted):
    order = TargetOrder()
    order.add(targets[:37])
    order = TargetOrder(**order.state())
    order.add(targets[37:])
    assert order.is_sorted() == is_sorted
