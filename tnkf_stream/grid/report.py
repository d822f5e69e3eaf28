"""Plain facts about a model: its size, its forgetting, and how well it does at each distance."""

import math
from typing import Any

import numpy as np

from tnkf_stream.grid.history.cells import READY
from tnkf_stream.grid.history.timeline import DAY, HOUR, WEEK
from tnkf_stream.grid.kernels.regression import N_VARIANTS
from tnkf_stream.grid.model import GridModel
from tnkf_stream.grid.running.model import STRETCH
from tnkf_stream.grid.stack.bands import BAND_GROWTH, NEXT, answering_band

_UNITS = {"week": WEEK, "day": DAY, "hour": HOUR, "minute": 60}


def describe(model: GridModel) -> dict[str, Any]:
    """Return facts that are cheap enough to poll."""
    running, fitted = model.running, model.lasting.fitted
    status = np.concatenate([train.status for train in running.trains])
    learned_noise = math.exp(status["log_noise"].mean()) * running.scale * running.scale
    peaks = [*running.peak_fades, float(status["peak_fade"].max())]
    first = model.n_rows // STRETCH - len(running.peak_fades) + 1
    ends = [min(stretch * STRETCH, model.n_rows) for stretch in range(first, first + len(peaks))]
    return {
        "solver": "grid",
        "features": len(running.layout.chain),
        "parameters": running.n_parameters,
        "forgetting": 1 - float(status["fade"].mean()),
        "least_forgetting": 1 - max(peaks),
        "forgetting_by_stretch": [[end, 1 - peak] for end, peak in zip(ends, peaks, strict=True)],
        "noise_variance": model.settings.noise_variance or min(learned_noise, 1e300),
        **_timeline(model),
        "memory_rows": model.lasting.reservoir.n_rows,
        "steps": int(fitted.predictor.forest.heights.any(axis=2).sum()) if fitted else 0,
        "sparse_effects": int(running.effects.occupancy["held"][0]),
    }


def _timeline(model: GridModel) -> dict[str, Any]:
    """Name the time and the series. The step is in words, and the periods are in steps."""
    if (finding := model.history.finding) is None:
        return {
            "time": model.clock.name,
            "series": None,
            "n_series": 0,
            "step": None,
            "periods": [],
        }
    time, series, timeline, _ = finding
    size, unit = timeline.step, "month" if timeline.in_months else "unit" if time else "row"
    if time in model.schema.zones and not timeline.in_months:
        unit = next((name for name, length in _UNITS.items() if size % length == 0), "second")
        size /= _UNITS.get(unit, 1)
    return {
        "time": time,
        "series": ",".join(dict.fromkeys(column.name for column in series)) or None,
        "n_series": model.history.n_series,
        "step": f"{size or 1:g} {unit}{'s' * (size not in (0, 1))}",
        "periods": [round(period, 2) for period in timeline.periods.tolist() if period > 1],
    }


def horizons(model: GridModel) -> list[dict[str, float | None]]:
    """Return the error on about the later half of the rows, for the next row, each band and far.

    `ahead` is the band's reach in rows, or None for far. `error` is the RMSE, with wild targets
    clipped, or the root of half the Brier score. `hits` is the coverage of the 95% interval, or the
    accuracy. Distances that are answered alike have the same figures.
    """
    bands, found = model.stack.bands, []
    cells, rows_a_step = model.history.cells, model.history.rows_a_step(model.clock.pace)
    reaches = [BAND_GROWTH**step for step in range(len(bands.tails) - NEXT)]
    for distance in [*reaches, math.inf] if bands.blends.seen[N_VARIANTS * NEXT] else []:
        pair = N_VARIANTS * answering_band(bands, distance) + np.arange(N_VARIANTS)
        records, shares = bands.records[pair], bands.blends.seen[pair] + 1e-9
        loss, hits = (float(np.average(records[name], weights=shares)) for name in ("loss", "hits"))
        error = math.sqrt(loss) * model.running.scale
        if cells is not None and len(ready := np.flatnonzero(cells.scores["seen"] >= READY)):
            # On a series, the history has the last word.
            band = 1 + math.log2(max(distance / rows_a_step, 1.0)) if distance > 1 else 0
            score = cells.scores[ready[min(int(np.searchsorted(ready, band)), len(ready) - 1)]]
            error, hits = math.sqrt(score["loss"]), float(score["hits"])
        ahead = distance if distance < math.inf else None
        found.append({"ahead": ahead, "error": error, "hits": hits})
    return found
