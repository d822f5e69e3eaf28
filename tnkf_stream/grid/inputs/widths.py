"""Chooses each feature's kernel width by the evidence of an additive model."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tnkf_stream.arrays import Floats
from tnkf_stream.grid.inputs.kernels import spectrum
from tnkf_stream.grid.kernels.eigen import eigh

USUAL_WIDTH = 2.0
_WIDTHS = USUAL_WIDTH * 2.0 ** np.arange(1, -5, -1)
_VARIANCES = np.array([0.001, 0.01, 0.1, 1.0, 4.0])
_WAVES = 32
_BINS = 128
# Padding keeps the cosines' flat ends away from the data.
_PADDING = 0.2
_ALONG = (np.arange(_BINS + 1) / (_BINS - 1) + _PADDING) / (1 + 2 * _PADDING)
_COSINES = np.cos(np.outer(_ALONG, np.pi * np.arange(1, _WAVES + 1)))
# Widths are chosen from this many rows on, and from one row a feature.
_MIN_ROWS = 100
# Nats of evidence that each halving or doubling of the usual width has to earn.
_RELUCTANCE = 1.5
# Backfitting goes round so many times, and assumes at least this much noise.
_ROUNDS, _LEAST_NOISE = 3, 1e-3


class Shape(NamedTuple):
    """The width of a feature's own effect, and its prior variance for a standardised target."""

    width: float = USUAL_WIDTH
    variance: float = 1.0


class Smoother:
    """A cheap stand-in for one feature's kernel: cosines over binned positions."""

    def __init__(self, positions: Floats, kernel: str, width: float | None) -> None:
        present = ~np.isnan(positions)
        low, span = positions[present].min(), max(np.ptp(positions[present]), 1e-9)
        bins = np.rint((np.where(present, positions, low) - low) / span * (_BINS - 1))
        self.bins = np.where(present, bins, _BINS).astype(np.int64)
        counts = np.bincount(self.bins, minlength=_BINS + 1)
        padded = (1 + 2 * _PADDING) * span
        frequencies = np.pi * np.arange(1, _WAVES + 1) / padded
        self.waves = _COSINES - counts[:-1] @ _COSINES[:-1] / present.sum()
        self.waves[-1] = 0
        self.widths = _WIDTHS if width is None else np.array([width])
        density = self.widths[:, None] * spectrum(kernel, np.outer(self.widths, frequencies))
        deviations = np.sqrt(2 / padded * density)
        gram = (self.waves.T * counts) @ self.waves
        scaled = deviations[:, :, None] * gram * deviations[:, None, :]
        strengths, turns = map(np.array, zip(*map(eigh, scaled), strict=True))
        self.strengths = strengths.clip(0)  # (widths, waves)
        self.directions = deviations[:, :, None] * turns  # (widths, waves, waves)

    def fit(self, residuals: Floats, noise: float) -> tuple[Shape, Floats]:
        """Return the likeliest shape for residuals of shape (rows, outputs), and its fit."""
        sums = np.stack([np.bincount(self.bins, each, _BINS + 1) for each in residuals.T], axis=1)
        loads = self.directions.transpose(0, 2, 1) @ (self.waves.T @ sums)
        ratios = _VARIANCES[:, None, None] / noise
        shrink = ratios / (1 + ratios * self.strengths)
        evidence = 0.5 * (
            shrink * (loads**2).sum(axis=2) / noise
            - residuals.shape[1] * np.log1p(ratios * self.strengths)
        ).sum(axis=2) - _RELUCTANCE * np.abs(np.log2(self.widths / USUAL_WIDTH))
        variance, width = np.unravel_index(evidence.argmax(), evidence.shape)
        weights = self.directions[width] @ (shrink[variance, width][:, None] * loads[width])
        shape = Shape(float(self.widths[width]), float(_VARIANCES[variance]))
        return shape, (self.waves @ weights)[self.bins]


def choose_shapes(
    positions: Sequence[Floats], targets: Floats, kernel: str, width: float | None
) -> list[Shape]:
    """Return a shape for each feature, by backfitting.

    Each of `positions` has shape (rows,), with NaN for missing. `targets` has shape
    (rows, outputs) and is standardised. A given `width` holds for every feature.
    """
    shapes = [Shape(width or USUAL_WIDTH)] * len(positions)
    if len(targets) < max(_MIN_ROWS, len(positions)):
        return shapes
    smoothers = [Smoother(each, kernel, width) for each in positions]
    residuals = targets - targets.mean(axis=0)
    fits = [np.zeros_like(residuals)] * len(positions)
    for _ in range(_ROUNDS):
        for index, smoother in enumerate(smoothers):
            noise = max(float(np.mean(residuals**2)), _LEAST_NOISE)
            residuals += fits[index]
            shapes[index], fits[index] = smoother.fit(residuals, noise)
            residuals -= fits[index]
    return shapes
