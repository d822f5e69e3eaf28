"""Fitting a trained model's plan to data that it was not started on."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import pyarrow as pa

from tnkf_stream.errors import InputError
from tnkf_stream.estimators.forecast import ClassForecast
from tnkf_stream.features.table import Table
from tnkf_stream.features.targets import Targets
from tnkf_stream.notices import listed, logger, quoted
from tnkf_stream.sources.rows.batch import Batch
from tnkf_stream.sources.rows.names import find_column
from tnkf_stream.training.loop.outputs import label_names
from tnkf_stream.training.loop.run import Run
from tnkf_stream.training.loop.sortedness import TargetOrder
from tnkf_stream.training.plan.choosing import (
    choose_plan,
    default_target,
    resolve_names,
    say_left_out,
)
from tnkf_stream.training.plan.left_out import columns_to_leave_out
from tnkf_stream.training.plan.matching import ColumnMatcher
from tnkf_stream.training.plan.roles import Plan


def turn_to_new_data(
    run: Run, name: str, sample: pa.RecordBatch | None, target: str | None
) -> None:
    """Get a run ready to learn from another source, or raise InputError.

    A socket has no `sample`. `target` is the target's name there, if it is not the model's.
    """
    run.rows_read, run.order = 0, TargetOrder()
    if not run.started:
        run.settings = run.settings.model_copy(update={"target": target or run.settings.target})
        if sample is not None:
            run.settings = resolve_names(run.settings, sample.schema.names)
            run.start(choose_plan(run.settings, sample))
        return
    run.expected = run.model.columns()
    if sample is None:
        if not (target := target or run.plan.target):
            raise InputError("this model was saved from Python: name its target with --target")
        run.plan = _with_target(run.plan, target)
        return
    rows = matcher_for(run, name).match(Batch(sample)).rows
    plan = find_target(run.plan, rows, list(run.expected), target)
    if plan.key is not None:
        find_column(plan.key, rows.schema.names, "the key")
    fresh = [each for each in plan.feature_names(rows.schema.names) if each not in run.expected]
    left_out = columns_to_leave_out(rows.select(fresh)) if plan.features is None else {}
    say_left_out(left_out)
    if run.expected and (fresh := [each for each in fresh if each not in left_out]):
        logger.warning("New features: %s", listed(fresh))
    run.plan = replace(plan, ignored=[*plan.ignored, *left_out])
    if run.n_rows:
        warn_of_new_labels(known_labels(run), plan.targets(rows))


def known_labels(run: Run) -> tuple[Hashable, ...]:
    """Return the classes that the model has learned, in the order of its answers."""
    if run.plan.task == "regression":
        return ()
    forecast = run.model.predict(Table(1), pa.nulls(1) if run.plan.key else None).forecast
    assert isinstance(forecast, ClassForecast)
    return forecast.labels


def warn_of_new_labels(known: Sequence[Hashable], targets: Targets) -> None:
    """Labels in another spelling would otherwise pass for a model that is always wrong."""
    if known and (new := set(targets) - {None, *known}):
        names = listed(sorted(label_names(list(new)))), listed(label_names(known))
        logger.warning("The labels %s are new to the model, which has %s", *names)


def matcher_for(run: Run, name: str, *others: str | None) -> ColumnMatcher:
    """Match a source's columns to the model's features and to all columns with another role."""
    plan = run.plan
    columns = run.model.columns() if run.expected is None else run.expected
    return ColumnMatcher(columns, [plan.target, plan.key, *plan.ignored, *others], name)


def find_target(
    plan: Plan, rows: pa.RecordBatch, features: Sequence[str], target: str | None
) -> Plan:
    """Return the plan with its target spelled as in `rows`, or raise InputError.

    For a model saved from Python, the default is the last usable column that is no feature.
    """
    names = rows.schema.names
    if target is not None:
        target = find_column(target, names, "--target")
    elif plan.target is not None:
        target = find_column(plan.target, names, "the target")
    else:
        target = default_target(rows, {*features, *columns_to_leave_out(rows)})
        logger.info("Target: %s (the last usable column; --target overrides)", quoted(target))
    if target in features:
        raise InputError(f"{quoted(target)} is a feature of this model, so it cannot be the target")
    return _with_target(plan, target)


def _with_target(plan: Plan, target: str) -> Plan:
    if plan.target in (None, target):
        return replace(plan, target=target)
    # The former target must not come back as a feature.
    return replace(plan, target=target, ignored=[*plan.ignored, str(plan.target)])
