"""What happens between rows. All of it falls at row counts, so batches make no difference."""

import math
from collections.abc import Mapping

from tnkf_stream.grid.columns import promote_common
from tnkf_stream.grid.filter import sparse_upkeep
from tnkf_stream.grid.filter.past_copies import copies_wanted
from tnkf_stream.grid.filter.state import PEAK_FADE
from tnkf_stream.grid.horizon.bands import SOFTENING, with_band
from tnkf_stream.grid.model import REVIEW_EVERY, GridModel
from tnkf_stream.grid.readout import window
from tnkf_stream.grid.rebuilding import WINDOW, review_bases, with_copies
from tnkf_stream.grid.refitting import review_lasting
from tnkf_stream.notices import logger

FADE_STRETCH, _FADE_STRETCHES = 256, 32


def rows_until_review(n_rows: int) -> int:
    """Reviews come at rows 1, 2, 4, 8, 16, 32, and every 32 after that."""
    if n_rows < REVIEW_EVERY:
        return (1 << n_rows.bit_length()) - n_rows
    return REVIEW_EVERY - n_rows % REVIEW_EVERY


def review(model: GridModel, times: Mapping[str, float]) -> None:
    """Bring the model's structure up to date. `times` holds the last row's, by feature."""
    model.clock.note(model.n_rows, times)
    if model.schema.sightings:
        promote_common(model)
    _note_forgetting(model)
    model.bands.scalars[SOFTENING] = 1.0
    review_bases(model)
    if model.age == len(model.window.rows) < WINDOW:
        model.window = window.resized(model.window, 2 * model.age)
    if (n_copies := len(model.trains[0].past)) < copies_wanted(model.n_rows):
        model.trains = [with_copies(train, n_copies + 1) for train in model.trains]
        model.bands = with_band(model.bands)
    _fit_effects_to_budget(model)
    review_lasting(model)


def _note_forgetting(model: GridModel) -> None:
    if (forgetting := model.settings.forgetting or 1.0) < 1:
        since = min(model.n_rows // 2, REVIEW_EVERY)
        model.window.near.weights[:] = (
            model.window.near.weights * math.pow(forgetting, since) + 1e-30
        )
    if model.n_rows % FADE_STRETCH == 0:
        peak = max(float(train.scalars[PEAK_FADE]) for train in model.trains)
        model.peak_fades = [*model.peak_fades[1 - _FADE_STRETCHES :], peak]
        for train in model.trains:
            train.scalars[PEAK_FADE] = 0.0


def _fit_effects_to_budget(model: GridModel) -> None:
    budget = model.settings.budget_bytes // 2
    effects, evicted = sparse_upkeep.resized(model.effects, model.n_rows, budget)
    if effects is not model.effects:
        model.effects = effects
    if evicted and not model.n_evicted:
        logger.warning(
            "The model has met more than the %s rare levels and features that its budget holds, so "
            "those seen longest ago now give way. A larger budget_mb (--budget-mb) keeps more.",
            f"{sparse_upkeep.most_keys(effects, budget):,}",
        )
    if evicted:
        model.n_evicted += evicted
