"""Plain facts about a model: its size, its forgetting, and how well it does at each distance."""

import math
from typing import Any

import numpy as np

from tnkf_stream.grid.filter.sparse import HELD
from tnkf_stream.grid.filter.state import FADE, LOG_NOISE, PEAK_FADE
from tnkf_stream.grid.horizon.bands import HITS, LOSS, NEXT, band_for
from tnkf_stream.grid.model import GridModel
from tnkf_stream.grid.readout.mixer import N_VARIANTS, NOVEL, TWIN
from tnkf_stream.grid.upkeep import FADE_STRETCH


def describe(model: GridModel) -> dict[str, Any]:
    """Return facts that are cheap enough to poll."""
    scalars = np.array([train.scalars for train in model.trains])
    learned_noise = math.exp(scalars[:, LOG_NOISE].mean()) * model.scale * model.scale
    lasting = model.fitted.model if model.fitted else None
    peaks = [*model.peak_fades, float(scalars[:, PEAK_FADE].max())]
    first = model.n_rows // FADE_STRETCH - len(model.peak_fades) + 1
    ends = [
        min(stretch * FADE_STRETCH, model.n_rows) for stretch in range(first, first + len(peaks))
    ]
    return {
        "solver": "grid",
        "features": len(model.layout.chain),
        "parameters": model.layout.places.shape[1] * len(model.trains),
        "forgetting": 1 - float(scalars[:, FADE].mean()),
        "least_forgetting": 1 - max(peaks),
        "forgetting_by_stretch": [[end, 1 - peak] for end, peak in zip(ends, peaks, strict=True)],
        "noise_variance": model.settings.noise_variance or min(learned_noise, 1e300),
        "time": model.clock.name,
        "memory_rows": model.memory.n_rows,
        "steps": 0 if lasting is None else int(lasting.steps.heights.any(axis=2).sum()),
        "sparse_effects": int(model.effects.counts[HELD]),
    }


def horizons(model: GridModel) -> list[dict[str, float | None]]:
    """Return the error on about the later half of the rows, for the next row, each band and far.

    `ahead` is the band's reach in rows, or None for far. `error` is the RMSE, with wild targets
    clipped, or the root of half the Brier score. `hits` is the coverage of the 95% interval, or the
    accuracy. Distances that are answered alike have the same figures.
    """
    bands, found = model.bands, []
    reaches = [4.0**step for step in range(len(bands.tails) - NEXT)]
    for distance in [*reaches, math.inf] if bands.mixers.seen[N_VARIANTS * NEXT] else []:
        first = N_VARIANTS * band_for(bands, distance)
        shares = bands.mixers.seen[[first + NOVEL, first + TWIN]] + 1e-9
        record = np.average(bands.records[[first + NOVEL, first + TWIN]], axis=0, weights=shares)
        error = math.sqrt(record[LOSS]) * model.scale
        found.append(
            {
                "ahead": distance if distance < math.inf else None,
                "error": error,
                "hits": float(record[HITS]),
            }
        )
    return found
