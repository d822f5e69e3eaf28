"""What a model replies to a batch, and how replies to parts of a batch are put together."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tnkf_stream.arrays import Floats, Ints
from tnkf_stream.estimators.base import Task
from tnkf_stream.estimators.forecast import LEVELS, ClassForecast, Forecast, NumberForecast
from tnkf_stream.features.keys import MAX_KEY_BYTES

NO_KEY = f"its key is missing, or is not a number, a date or text of up to {MAX_KEY_BYTES:,} bytes"
NO_MODEL = "its key has no model"


@dataclass(frozen=True)
class Answer:
    """A forecast for every row of a batch, in order.

    `rows`, of shape (rows,), is how many rows the model that gave each forecast had learned.
    `known` marks the rows whose key has a model; it is None where there are no keys. `refused`
    maps each row that was not learned, or cannot be predicted, to the reason. The forecast of an
    unknown or refused row is blank: NaN, or no class. No quantile may be given beyond `limits`.
    """

    forecast: Forecast
    rows: Ints
    known: NDArray[np.bool_] | None = None
    refused: Mapping[int, str] = field(default_factory=dict)
    limits: tuple[float, float] | None = None


def join_forecasts(
    task: Task,
    n_rows: int,
    parts: Sequence[tuple[Ints | slice, Forecast]],
    labels: Sequence[Hashable] = (),
) -> Forecast:
    """Put each part at its rows, and leave the others blank. Classes follow `labels`, then appear.

    >>> part = NumberForecast(np.array([5.0]), np.array([1.0]))
    >>> join_forecasts("regression", 2, [(slice(1, 2), part)]).mean
    array([nan,  5.])
    """
    if task == "regression":
        return _join_numbers(n_rows, parts)

    places = {label: place for place, label in enumerate(labels)}
    for _, part in parts:
        assert isinstance(part, ClassForecast)
        for label in part.labels:
            places.setdefault(label, len(places))
    shape = (n_rows, len(places))
    best = np.full(n_rows, -1, dtype=np.int64)
    joined = ClassForecast(
        tuple(places), best, np.zeros(shape), np.full(shape, np.nan), np.full(shape, np.nan)
    )
    every_row = np.arange(n_rows)
    for rows, part in parts:
        assert isinstance(part, ClassForecast)
        columns = np.array([*(places[label] for label in part.labels), -1])
        cells = np.ix_(every_row[rows], columns[:-1])
        best[rows] = columns[part.best]
        joined.probability[cells] = part.probability
        joined.margin[cells] = part.margin
        joined.variance[cells] = part.variance
    return joined


def _join_numbers(n_rows: int, parts: Sequence[tuple[Ints | slice, Any]]) -> NumberForecast:
    mean, variance, model_variance = np.full((3, n_rows), np.nan)
    is_shaped = any(part.quantiles is not None for _, part in parts)
    quantiles = np.full((n_rows, len(LEVELS)), np.nan) if is_shaped else None
    for rows, part in parts:
        mean[rows], variance[rows] = part.mean, part.variance
        if quantiles is not None:
            quantiles[rows] = quantiles_of(part)
        if part.model_variance is not None:
            model_variance[rows] = part.model_variance
    is_told = not parts or any(part.model_variance is not None for _, part in parts)
    return NumberForecast(mean, variance, quantiles, model_variance if is_told else None)


def quantiles_of(forecast: NumberForecast) -> Floats:
    """Return the forecast's `quantiles`, or the Gaussian's where it has none."""
    if forecast.quantiles is not None:
        return forecast.quantiles
    return np.column_stack([forecast.quantile(level) for level in LEVELS])


def take_forecast(forecast: Forecast, rows: Ints | NDArray[np.bool_] | slice) -> Forecast:
    """Return the forecast of the rows that an index array, a mask or a slice picks."""
    if isinstance(forecast, NumberForecast):
        optional = (forecast.quantiles, forecast.model_variance)
        taken = (None if each is None else each[rows] for each in optional)
        return NumberForecast(forecast.mean[rows], forecast.variance[rows], *taken)
    return ClassForecast(
        forecast.labels,
        forecast.best[rows],
        forecast.probability[rows],
        forecast.margin[rows],
        forecast.variance[rows],
    )


def is_blank(forecast: Forecast) -> NDArray[np.bool_]:
    """Mark the rows of which the forecast says nothing."""
    return np.isnan(forecast.mean) if isinstance(forecast, NumberForecast) else forecast.best < 0


Parts = list[tuple[slice | Ints, Answer]]


def join_answers(task: Task, n_rows: int, parts: Parts, labels: Sequence[Hashable] = ()) -> Answer:
    """Put each answer at its rows. The other rows are blank, and their keys unknown.

    >>> from tnkf_stream.estimators.forecast import NumberForecast
    >>> part = Answer(NumberForecast(np.array([5.0, 6.0]), np.ones(2)), np.array([40, 40]))
    >>> answer = join_answers("regression", 3, [(np.array([2, 0]), part)])
    >>> answer.forecast.mean, answer.rows, answer.known
    (array([ 6., nan,  5.]), array([40,  0, 40]), array([ True, False,  True]))
    """
    rows = np.zeros(n_rows, dtype=np.int64)
    known = np.zeros(n_rows, dtype=np.bool_)
    refused: dict[int, str] = {}
    every_row = np.arange(n_rows)
    for place, part in parts:
        rows[place] = part.rows
        known[place] = True if part.known is None else part.known
        if part.refused:
            numbers = every_row[place]
            refused |= {int(numbers[row]): why for row, why in part.refused.items()}
    forecasts = [(place, part.forecast) for place, part in parts]
    return Answer(join_forecasts(task, n_rows, forecasts, labels), rows, known, refused)
