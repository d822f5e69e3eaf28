"""All that learns from the two models' answers, and what their changes mean for it."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from tnkf_stream.arrays import Floats, Ints, Singles
from tnkf_stream.grid.kernels.neighbours import GROUP
from tnkf_stream.grid.kernels.regression import N_VARIANTS, Regressions, new_regressions, reset
from tnkf_stream.grid.lasting import predictor
from tnkf_stream.grid.lasting.change import CLEARLY
from tnkf_stream.grid.lasting.fit import Fitted
from tnkf_stream.grid.lasting.model import Standing
from tnkf_stream.grid.running import correction
from tnkf_stream.grid.running.window import Window, padded
from tnkf_stream.grid.stack.answering import Readout
from tnkf_stream.grid.stack.bands import (
    FAR,
    NEXT,
    Bands,
    has_order,
    new_bands,
    restarted,
    with_band,
)
from tnkf_stream.grid.stack.calibration import INTERVAL_DEVIATIONS, OUTSIDE
from tnkf_stream.grid.stack.recent import MOST_MEANS, Recent, new_recent

# The lasting model pays where it brings the running one's loss down to this share.
_PAYING = 0.99
# The widening for late labels moves by steps that start large, and is at most e¹⁰.
_LATE_RATE, _LATE_GAIN, _LATE_PRIOR_ROWS, _MOST_LOG_LATENESS = 0.02, 10, 20, 10.0
# The lasting model starts by trusting a trend halfway, and its nearest row a little.
_FIRST_TREND, _FIRST_NEAREST = 0.5, 0.1


@dataclass
class Stack:
    """Each model's weights for its own terms, the `recent` errors, and each distance's `bands`.

    `lasting_errors` (capacity, outputs) has the window's slots. It is NaN for the rows that the
    lasting model was fitted to.
    """

    running_weights: Regressions
    lasting_weights: Regressions
    lasting_errors: Singles
    recent: Recent
    bands: Bands

    @classmethod
    def new(cls, *, classifies: bool) -> Stack:
        running, lasting = np.zeros((1, correction.N_TERMS)), np.zeros((1, predictor.N_TERMS))
        running[0, correction.TRAIN] = 2.0 * classifies  # Logits are about twice the margins.
        lasting[0, [correction.TRAIN, predictor.TREES]] = 1.0
        lasting[0, [predictor.TREND, correction.NEAREST_GAP]] = _FIRST_TREND, _FIRST_NEAREST
        errors, recent = np.full((GROUP, 1), np.nan, np.float32), new_recent(-1, np.empty(0), 1)
        bands = new_bands(classifies=classifies)
        return cls(new_regressions(running), new_regressions(lasting), errors, recent, bands)

    def readout(self, window: Window) -> Readout:
        weights = self.running_weights, self.lasting_weights
        return Readout(window, *weights, self.lasting_errors, self.recent, self.bands)

    def standing(self, scale: float, n_parameters: int, *, has_lasting: bool) -> Standing:
        far, status = self.bands.records[N_VARIANTS * FAR], self.bands.status[0]
        is_ordered, running = has_order(self.bands), far["running_loss"]
        pays = is_ordered or min(far["loss"], far["next_loss"]) < _PAYING * running
        is_beaten = not has_lasting or status["past_loss"] < CLEARLY * status["past_lasting_loss"]
        weight = status["past_weight"]
        loss = status["past_loss"] / weight if is_beaten and weight else math.inf
        return Standing(is_ordered, bool(pays), scale * math.sqrt(loss), n_parameters)

    def learn_lateness(self, errors: Floats, variances: Floats) -> None:
        """Learn from the `errors` of answers that were given early, and the next row's `variances`.

        The widening settles where 5% of those errors fall outside the widened 95% interval.
        """
        status = self.bands.status[0]
        for error, variance in zip(errors.tolist(), variances.tolist(), strict=True):
            if not math.isnan(error):
                reach = INTERVAL_DEVIATIONS * math.sqrt(variance) * math.exp(status["log_lateness"])
                rate = max(_LATE_RATE, _LATE_GAIN / (status["n_late"] + _LATE_PRIOR_ROWS))
                moved = status["log_lateness"] + rate * ((abs(error) > reach) - OUTSIDE)
                status["log_lateness"] = max(0.0, min(moved, _MOST_LOG_LATENESS))
                status["n_late"] += 1

    def on_class_added(self, n_classes: int) -> None:
        self.recent = new_recent(self.recent.column, self.recent.keys, n_classes, self.recent)
        self.lasting_errors = np.full((len(self.lasting_errors), n_classes), np.nan, np.float32)

    def on_columns_moved(self, sources: Ints) -> None:
        if self.recent.column >= 0:
            places = np.flatnonzero(sources == self.recent.column)
            self.recent = self.recent._replace(column=int(places[0]) if len(places) else -1)

    def on_rebuilt(self, ratio: float, capacity: int) -> None:
        """The running model has a new window, and a scale that has grown by `ratio`."""
        records, status = self.bands.records, self.bands.status
        for name in ("usual_height", "loss", "next_loss", "running_loss"):
            records[name] /= ratio * ratio
        for name in ("past_loss", "past_lasting_loss"):
            status[name] /= ratio * ratio
        self.bands.tails[:] /= ratio
        self.recent.means[:] = (self.recent.means / ratio).clip(-1e6, 1e6)
        self.lasting_errors = np.full((capacity, self.lasting_errors.shape[1]), np.nan, np.float32)

    def on_grown(self, capacity: int, n_copies: int) -> None:
        """Keep up with the running model's window and its past copies."""
        if capacity > len(self.lasting_errors):
            self.lasting_errors = padded(self.lasting_errors, capacity, np.nan)
        if len(self.bands.tails) <= NEXT + n_copies:
            self.bands = with_band(self.bands)

    def on_restarted(self, targets: Floats) -> None:
        """Both models start over, from rows with these targets."""
        self.on_lasting_dropped()
        self._forget_errors()
        self.running_weights = reset(self.running_weights)
        self.bands.status["lowest"], self.bands.status["highest"] = targets.min(), targets.max()

    def on_lasting_dropped(self) -> None:
        self.recent = new_recent(-1, np.empty(0), self.lasting_errors.shape[1])
        self.bands.status["agreement"] = self.bands.status["has_series"] = 0
        self.lasting_errors[:] = np.nan

    def on_refit_planned(self) -> None:
        self.bands.status[["past_loss", "past_lasting_loss", "past_weight"]] = 0

    def on_refitted(self, fitted: Fitted, columns: Ints, unseen: Ints) -> None:
        """Take up a fit, whose inputs are in these `columns`, and which has not seen some slots."""
        self.lasting_errors[np.setdiff1d(np.arange(len(self.lasting_errors)), unseen)] = np.nan
        if fitted.since:
            self._forget_errors()
        column, keys, n_outputs = -1, np.empty(0), self.lasting_errors.shape[1]
        levels = fitted.predictor.levels
        if fitted.series >= 0:
            place = levels.columns.tolist().index(fitted.series)
            if (levels.starts[place + 1] - levels.starts[place]) * n_outputs <= MOST_MEANS:
                column = int(columns[fitted.series])
                keys = levels.keys[levels.starts[place] : levels.starts[place + 1]].copy()
        self.recent = new_recent(column, keys, n_outputs, self.recent)
        self.bands.status["has_series"] = column >= 0

    def _forget_errors(self) -> None:
        self.bands, self.lasting_weights = restarted(self.bands), reset(self.lasting_weights)
