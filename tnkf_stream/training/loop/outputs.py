"""From an answer to the columns that `predict` writes and the service returns."""

from collections.abc import Hashable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa

from tnkf_stream.errors import InputError
from tnkf_stream.estimators.forecast import ClassForecast, NumberForecast
from tnkf_stream.features.targets import Targets, label_kind
from tnkf_stream.training.loop.asking import Wanted
from tnkf_stream.training.loop.metrics import MIN_PROBABILITY, probability_of
from tnkf_stream.training.models.answers import Answer, is_blank

PROBABILITY_PREFIX = "probability_"
QUANTILE_PREFIX = "quantile_"


def output_columns(
    answer: Answer, wanted: Wanted | None = None, targets: Targets | None = None
) -> dict[str, pa.Array]:
    """Name the columns of an answer. A row that has no forecast holds nulls.

    Regression gives `prediction`, `variance`, `lower`, `upper` and what else is `wanted`;
    classification gives `prediction` and a `probability_<label>` for each class. `targets` adds
    `surprise`, the standardised error, and a keyed model adds `known_key`.

    >>> answer = Answer(NumberForecast(np.array([1.0]), np.array([4.0])), np.array([50]))
    >>> output_columns(answer, targets=np.array([4.0]))["surprise"].to_pylist()
    [1.5]
    """
    return {
        name: pa.array(values, from_pandas=True) if isinstance(values, np.ndarray) else values
        for name, values in _columns(answer, wanted or Wanted(), targets).items()
    }


def output_lists(answer: Answer, wanted: Wanted) -> dict[str, list[Any]]:
    """Give the same columns as lists, with NaN for a null number.

    Each call of Arrow lets go of the GIL, and a query would then wait for training to hand it back.
    """
    return {name: values.tolist() for name, values in _columns(answer, wanted, None).items()}


def _columns(answer: Answer, wanted: Wanted, targets: Targets | None) -> dict[str, Any]:
    forecast = answer.forecast
    columns: dict[str, Any] = {}
    with np.errstate(all="ignore"):
        if isinstance(forecast, NumberForecast):
            numbers = forecast.columns(wanted.level, wanted.quantiles, wanted.model_variance)
            # Levels past the forecast's outermost are extrapolated, and so may leave the range.
            for name in numbers:
                if answer.limits and name.startswith(("lower", "upper", QUANTILE_PREFIX)):
                    numbers[name] = numbers[name].clip(*answer.limits)
            if targets is not None:
                error = np.asarray(targets, dtype=np.float64) - forecast.mean
                numbers["surprise"] = error / np.sqrt(forecast.variance)
        elif wanted.quantiles or wanted.model_variance:
            raise InputError("quantiles and the model's variance need a regression model")
        else:
            columns["prediction"] = _predicted_labels(forecast)
            names = [PROBABILITY_PREFIX + name for name in label_names(forecast.labels)]
            numbers = {names[i]: forecast.probability[:, i] for i in _in_order(forecast.labels)}
            if targets is not None:
                chance = np.maximum(probability_of(forecast, list(targets)), MIN_PROBABILITY)
                chance[[label is None for label in targets]] = np.nan
                numbers["surprise"] = np.sqrt(np.maximum(1 - chance, 0) / chance)
    blank = is_blank(forecast)
    for name, values in numbers.items():
        columns[name] = np.where(blank | np.isinf(values), np.nan, values)
    if answer.known is not None:
        columns["known_key"] = answer.known
    return columns


def label_names(labels: Sequence[Hashable]) -> list[str]:
    """Spell each label as text, all of them differently.

    >>> label_names([True, "a", 2, "2"])
    ['true', 'a', '2', '2_']
    """
    names: dict[str, None] = {}
    for label in labels:
        name = str(label).lower() if isinstance(label, bool) else str(label)
        while name in names:
            name += "_"
        names[name] = None
    return list(names)


def _in_order(labels: Sequence[Hashable]) -> list[int]:
    """Sort numbers and then the rest, so that columns do not depend on which class came first."""
    ranks = [(0, x, "") if isinstance(x, int | float) else (1, 0, str(x)) for x in labels]
    return sorted(range(len(labels)), key=ranks.__getitem__)


def _predicted_labels(forecast: ClassForecast) -> pa.Array:
    labels = pa.array(label_names(forecast.labels), pa.string())
    if label_kind(forecast.labels) != "text":
        with suppress(OverflowError, pa.ArrowException):  # With no common type, they stay text.
            labels = pa.array(forecast.labels)
    return labels.take(pa.array(forecast.best, mask=forecast.best < 0))
