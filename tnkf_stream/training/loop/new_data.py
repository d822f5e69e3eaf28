"""Meeting a source: a plan for a new model, or a trained model's plan fitted to other data."""

from collections.abc import Hashable, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace

import pyarrow as pa

from tnkf_stream.errors import InputError
from tnkf_stream.estimators.forecast import ClassForecast
from tnkf_stream.features.table import Table
from tnkf_stream.features.targets import Targets
from tnkf_stream.notices import listed, logger, quoted
from tnkf_stream.sources.rows.batch import Batch
from tnkf_stream.sources.rows.names import find_column
from tnkf_stream.sources.rows.options import ReadOptions
from tnkf_stream.training.loop.outputs import label_names
from tnkf_stream.training.loop.run import Run
from tnkf_stream.training.plan.adapting import options_for, settings_for
from tnkf_stream.training.plan.choosing import choose_plan, default_target, say_left_out
from tnkf_stream.training.plan.left_out import columns_to_leave_out
from tnkf_stream.training.plan.matching import ColumnMatcher
from tnkf_stream.training.plan.roles import Plan
from tnkf_stream.training.plan.sampling import Sampled, open_sampled
from tnkf_stream.training.plan.settings import Settings


def open_file(
    location: str, options: ReadOptions, settings: Settings, *, shuffle: bool
) -> AbstractContextManager[Sampled]:
    """Open a file, a folder or a pipe to be learned, with a look at its first rows."""
    seed = (settings.seed or 0) if shuffle else None
    options = replace(options_for(settings, options), target=options.target or settings.target)
    return open_sampled(location, options, seed)


def plan_from(settings: Settings, sampled: Sampled) -> tuple[Settings, Plan]:
    """Return the settings with columns spelled as in the data, and the plan of a new model."""
    settings = settings_for(settings, sampled.rows, sampled.conventions, live=sampled.slow)
    plan = choose_plan(
        settings,
        sampled.rows,
        live=sampled.slow,
        later=sampled.later,
        conventions=sampled.conventions,
    )
    return settings, plan


def turn_to_new_data(run: Run, name: str, sampled: Sampled | None, target: str | None) -> None:
    """Get a run ready to learn from another source, or raise InputError.

    A socket is not `sampled`. `target` is the target's name there, if it is not the model's.
    """
    if not run.started:
        settings = run.settings.model_copy(update={"target": target or run.settings.target})
        run.change_source(settings=settings)
        if sampled is not None and not sampled.slow:
            settings, plan = plan_from(settings, sampled)
            run.start(plan, settings)
    elif sampled is not None:
        run.change_source(plan=_fitted_plan(run, name, sampled, target))
    elif target := target or run.plan.target:
        run.change_source(plan=_with_target(run.plan, target))
    else:
        raise InputError("this model was saved from Python: name its target with --target")


def _fitted_plan(run: Run, name: str, sampled: Sampled, target: str | None) -> Plan:
    columns = run.model.columns()
    rows = matcher_for(run, name).match(Batch(sampled.rows)).rows
    plan = find_target(run.plan, rows, list(columns), target)
    if plan.key is not None:
        find_column(plan.key, rows.schema.names, "the key")
    if plan.weight is not None:
        find_column(plan.weight, rows.schema.names, "the weight")
    fresh = [each for each in plan.feature_names(rows.schema.names) if each not in columns]
    left_out = (
        columns_to_leave_out(rows.select(fresh), sampled.later) if plan.features is None else {}
    )
    say_left_out(left_out)
    fresh = [each for each in fresh if each not in left_out]
    if columns and fresh and not run.has_rare_features:
        logger.warning("New features: %s", listed(fresh))
    if run.n_rows:
        warn_of_new_labels(known_labels(run), plan.targets(rows))
    if plan.conventions is not None and sampled.conventions is not None:
        seen = sampled.conventions.style_of
        styles = {each: seen(each) for each in (*fresh, str(plan.target))}
        styles |= {n: s for n, s in plan.conventions.columns.items() if s.kind != "unknown"}
        plan = replace(plan, conventions=replace(plan.conventions, columns=styles))
    return replace(plan, ignored=[*plan.ignored, *left_out])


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


def matcher_for(run: Run, name: str) -> ColumnMatcher:
    """Match a source's columns to the model's features and to all columns with another role."""
    columns, others = run.model.columns(), run.plan.known_names()
    return ColumnMatcher(columns, others, name, has_rare=run.has_rare_features)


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
