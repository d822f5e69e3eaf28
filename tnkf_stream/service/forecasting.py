"""What `GET /forecast` does."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from tnkf_stream.errors import InputError
from tnkf_stream.estimators.outlook import Series
from tnkf_stream.parallel import keep_a_core
from tnkf_stream.service import shapes
from tnkf_stream.service.backends import NO_ROWS, Backend, Refusal
from tnkf_stream.training.loop.asking import Wanted
from tnkf_stream.training.loop.forecasting import outlook_of, series_of
from tnkf_stream.training.models.single import SingleModel

MAX_STEPS = 200_000  # Over all the series of one reply.


def forecast(
    backend: Backend, steps: int, past: int, names: Sequence[str], limit: int | None, wanted: Wanted
) -> shapes.Forecast:
    """Answer from the state that was last published, which training does not touch."""
    keep_a_core()
    if (view := backend.published.view) is None:
        raise Refusal(503, NO_ROWS)
    if not isinstance(view.predictor, SingleModel):
        raise Refusal(
            409, "this model has a learner for each key: use `tnkf-stream forecast --key`"
        )
    series = series_of(view.predictor.learner(), list(names), limit)
    if (count := len(series.names())) * (steps + past) > MAX_STEPS:
        raise InputError(f"a reply has at most {MAX_STEPS:,} steps: use `series` or `limit`")
    outlook = outlook_of(series, steps, view.target_range)

    def by_series(values: Any) -> list[list[Any]]:
        return list(np.reshape(values, (count, -1)).tolist())

    columns = {
        name: by_series(each) for name, each in outlook.forecast.columns(wanted.level).items()
    }
    columns["time"] = by_series(_plain(list(outlook.labels.values())[-1]))
    levels = {str(level): by_series(outlook.forecast.quantile(level)) for level in wanted.quantiles}
    found = [
        shapes.SeriesForecast(
            name=name or None,
            quantiles={level: each[number] for level, each in levels.items()},
            past=earlier,
            **{column: each[number] for column, each in columns.items()},
        )
        for number, (name, earlier) in enumerate(
            zip(series.names(), _past(series, past), strict=True)
        )
    ]
    return shapes.Forecast(rows=view.predictor.n_rows, missing_inputs=outlook.missing, series=found)


def _past(series: Series, steps: int) -> list[list[tuple[Any, float]]]:
    times, values = series.recent(steps)
    return [
        [(time, value) for time, value in zip(own, targets, strict=True) if value == value]
        for own, targets in zip(
            _plain(times).reshape(values.shape).tolist(), values.tolist(), strict=True
        )
    ]


def _plain(times: pa.Array) -> Any:
    cells = times.to_pylist()
    return np.array(
        [each.isoformat() for each in cells] if pa.types.is_timestamp(times.type) else cells
    )
