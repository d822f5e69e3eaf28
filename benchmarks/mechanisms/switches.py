"""How each mechanism is turned off."""

import os
import tempfile
from pathlib import Path
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np

Scores = dict[str, dict[str, float]]


class Switch(NamedTuple):
    """A name in `tnkf_stream.grid`, and the value that turns a mechanism off."""

    job: str
    name: str
    value: Any
    is_compiled: bool = True


SWITCHES = {
    "The target's regime": Switch(
        "Change", "running.model.RunningModel.find_change", lambda _: None, False
    ),
    "Forgetting after a run of large errors": Switch(
        "Change", "filter.forgetting._BURST_GAIN", 0.0
    ),
    "Forgetting under slow drift": Switch("Change", "filter.forgetting._FADES", (1e-6, 1e-6)),
    "Dropping rows that later ones contradict": Switch(
        "Change", "lasting.fit.has_changed", lambda *_: False, False
    ),
    "An early rebuild when a patched model worsens": Switch(
        "Change",
        "running.model.RunningModel.has_doubled",
        property(lambda m: m._stage >= 256 and m._stage & (m._stage - 1) == 0),
        False,
    ),
    "The filter's level": Switch("Level", "filter.forgetting._LEVEL_RATES", (1e-7, 1e-7)),
    "Running means of the lasting model's errors": Switch(
        "Level", "stack.recent._RATES", ((0.0,) * 3,) * 2
    ),
    "Those means for each series": Switch("Level", "stack.model.MOST_MEANS", 0, False),
    "The history": Switch("Level", "history.model.History.is_wanted", False, False),
    "Noise that depends on the row": Switch("Interval", "filter.noise._SLOPE_RATE", 0.0),
    "Each band's weights on the variances": Switch("Interval", "stack.blend._FASTEST_RATE", 0.0),
    "The histogram of errors": Switch("Interval", "stack.calibration._PRIOR_BEYOND", 1e12),
    "The factor on the Gaussian's variance": Switch(
        "Interval", "stack.calibration._FACTOR_GAIN", 0
    ),
    "Mirroring errors of one sign": Switch("Interval", "stack.calibration._MOST_BIAS", 0.0),
    "Doubt about the first rows' scale": Switch("Interval", "stack.teaching._YOUNG_ROWS", 0),
    "Widening for late labels": Switch("Interval", "stack.model._MOST_LOG_LATENESS", 0.0, False),
    "A run of copies as one row": Switch("Repeats", "filter.weights._LONGEST_RUN", 1),
    "Choosing bases without copies": Switch(
        "Repeats", "running.model.RunningModel._telling_rows", lambda _, rows: rows.copy(), False
    ),
    "Merging copies before a refit": Switch(
        "Repeats",
        "lasting.preparing._without_copies",
        lambda inputs, _, weights: (np.arange(len(inputs)), weights),
        False,
    ),
    "Separate weights for rows seen before": Switch(
        "Repeats", "running.correction._TWIN_DISTANCE", -1.0
    ),
    "The rule for rare events": Switch("Outliers", "filter.noise._RARE_SHARE", 2.0),
}


def run(mechanism: str, folder: Path | None) -> Scores:
    """This needs a fresh process, since compiled code holds its constants."""
    switch = SWITCHES.get(mechanism)
    with tempfile.TemporaryDirectory() as cache:
        if switch and switch.is_compiled:
            os.environ["NUMBA_CACHE_DIR"] = cache
        from benchmarks.mechanisms.streams import measure

        if switch:
            patch(f"tnkf_stream.grid.{switch.name}", switch.value).start()
        return measure(folder)
