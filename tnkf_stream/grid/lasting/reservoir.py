"""A bounded, seeded sample of all the rows so far, by priority sampling.

A row's priority is its weight over a uniform number that depends on its place in the stream, and
the highest are kept. A kept row then stands for the larger of its weight and the lowest priority
that was let go, which makes weighted sums unbiased (Duffield, Lund and Thorup).
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from tnkf_stream.arrays import Floats, Ints
from tnkf_stream.grid.inputs.columns import moved
from tnkf_stream.grid.settings import N_TRAILING, WEIGHT, GridSettings

# Under a fixed λ, a row goes once it has faded this far.
_FADED_OUT = math.log(1e-3)


class Sample(NamedTuple):
    """`rows` in the stream's order, with the `numbers` of their places in it. Never written to."""

    rows: Floats
    numbers: Ints

    def take(self, picked: Ints) -> "Sample":
        return Sample(self.rows[picked], self.numbers[picked])

    def since(self, number: int) -> "Sample":
        first = np.searchsorted(self.numbers, number)
        return Sample(self.rows[first:], self.numbers[first:])


@dataclass
class Reservoir:
    """The kept rows, in `parts`, of the first `n_offered`. `threshold` is a log priority."""

    parts: list[Sample] = field(default_factory=list)
    n_offered: int = 0
    threshold: float = -math.inf

    @property
    def n_rows(self) -> int:
        return sum(len(part.rows) for part in self.parts)

    @property
    def n_columns(self) -> int:
        return int(self.parts[0].rows.shape[1]) - N_TRAILING

    def pass_over(self, n_rows: int) -> None:
        self.n_offered = n_rows

    def forget_threshold(self) -> None:
        """Take every row again, since the priorities have changed."""
        self.threshold = -math.inf

    def move_columns(self, sources: Ints) -> None:
        self.parts = [Sample(moved(part.rows, sources), part.numbers) for part in self.parts]

    def draw(self, count: int, start: int, stop: int, seed: int) -> Floats:
        """Return up to `count` of the rows with numbers in this range, in a random order."""
        rows, numbers = self.whole()
        picked = np.flatnonzero((start <= numbers) & (numbers < stop))
        return rows[picked[np.argsort(scrambled(numbers[picked], seed))[:count]]]

    def offer(self, rows: Floats, n_rows: int, settings: GridSettings) -> None:
        """Consider the `rows` that end with number `n_rows` − 1."""
        offered = Sample(rows, np.arange(n_rows - len(rows), n_rows))
        self.parts.append(
            offered.take(np.flatnonzero(_log_priorities(offered, settings) > self.threshold))
        )
        self.n_offered = n_rows

    def whole(self) -> Sample:
        if len(self.parts) == 1:
            return self.parts[0]
        return Sample(*(np.concatenate(each) for each in zip(*self.parts, strict=True)))

    def thin(self, capacity: int, settings: GridSettings) -> None:
        """Join the parts, and let all but `capacity` rows go."""
        sample = self.whole()
        kept = np.flatnonzero((self.n_offered - sample.numbers) * _fade(settings) < -_FADED_OUT)
        if len(kept) > capacity:
            priorities = _log_priorities(sample, settings)[kept]
            self.threshold = max(
                self.threshold, float(np.partition(priorities, -capacity - 1)[-capacity - 1])
            )
            kept = kept[priorities > self.threshold]
        self.parts = [sample if len(kept) == len(sample.rows) else sample.take(kept)]

    def drop(self, start: int, stop: int) -> None:
        """Let go of the rows with numbers in this range."""
        if self.parts:
            sample = self.whole()
            is_kept = (sample.numbers < start) | (sample.numbers >= stop)
            self.parts = [sample.take(np.flatnonzero(is_kept))]


def standing_weights(sample: Sample, threshold: float, settings: GridSettings) -> Floats:
    """Return how many rows each one stands for, faded by a fixed λ, with a mean of 1."""
    logs = np.maximum(_log_weights(sample, settings), threshold)
    weights = np.exp(logs - logs.max())
    return np.asarray(np.maximum(weights / weights.mean(), 1e-30))


def scrambled(numbers: Ints, seed: int) -> Floats:
    """Return a number in (0, 1) for each, as random as a hash makes it.

    >>> round(float(scrambled(np.arange(100_000), 1).mean()), 2)
    0.5
    """
    bits = numbers.astype(np.uint64) + np.uint64((seed + 1) * 0x9E3779B97F4A7C15 % 2**64)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):  # SplitMix64.
        bits = (bits ^ bits >> np.uint64(shift)) * np.uint64(factor)
    return np.asarray(((bits >> np.uint64(12)) + 0.5) / 2**52)


def _fade(settings: GridSettings) -> float:
    return -math.log(settings.forgetting or 1.0)


def _log_weights(sample: Sample, settings: GridSettings) -> Floats:
    """Rather than old rows fading, new ones weigh ever more."""
    return np.asarray(np.log(sample.rows[:, WEIGHT]) + sample.numbers * _fade(settings))


def _log_priorities(sample: Sample, settings: GridSettings) -> Floats:
    return np.asarray(
        _log_weights(sample, settings) - np.log(scrambled(sample.numbers, settings.seed))
    )
