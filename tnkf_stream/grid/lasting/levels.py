"""Hands the slow train each level's mean target as a number, so that large categories interact.

A mean is shrunk toward the whole sample's as far as its rows are few: Σ w·y / (Σ w + k), where k
is the ratio of the variance within levels to that between them.
"""

from typing import NamedTuple

import numpy as np

from tnkf_stream.arrays import Floats, Ints
from tnkf_stream.compiling import inner

_FOLDS = 8
# With this many rows, a row's own target hardly moves its level's mean.
_PLENTY = 256
# Bounds on k, which a small sample tells badly.
_PRIOR_ROWS = (0.1, 30)


class Levels(NamedTuple):
    """For each of the `columns` of words, the sorted `keys` from its place in `starts` to the next.

    `numbers` (keys, outputs + 1) holds each level's means and the log of 1 + its count.
    """

    columns: Ints
    starts: Ints
    keys: Floats
    numbers: Floats


def fit_levels(
    inputs: Floats, columns: Ints, targets: Floats, weights: Floats
) -> tuple[Levels, Floats, Floats]:
    """Return the levels of shuffled rows with centred `targets` (rows, outputs).

    Also returns the rows' own numbers, twice: as a query would get them, and with each row's fold
    left out, for learning. Both have shape (rows, columns · (outputs + 1)).
    """
    width, folds = targets.shape[1] + 1, np.arange(len(inputs)) % _FOLDS
    keys, numbers = [np.empty(0)], [np.empty((0, width))]
    whole, held_out = np.full((2, len(inputs), len(columns), width), np.nan)
    for place, column in enumerate(columns):
        rows = np.flatnonzero(~np.isnan(inputs[:, column]))
        words, level = np.unique(inputs[rows, column], return_inverse=True)
        terms = np.column_stack([targets[rows] * weights[rows, None], weights[rows]])
        cell = level * _FOLDS + folds[rows]
        by_fold = np.column_stack(
            [np.bincount(cell, each, len(words) * _FOLDS) for each in terms.T]
        )
        sums = by_fold.reshape(len(words), _FOLDS, width).sum(axis=1)
        prior_rows = _prior_rows(sums, np.bincount(level), targets[rows], weights[rows])
        keys.append(words)
        numbers.append(_shrunk(sums, prior_rows))
        whole[rows, place] = numbers[-1][level]
        few = np.bincount(level)[level, None] < _PLENTY
        held_out[rows, place] = _shrunk(sums[level] - few * by_fold[cell], prior_rows)
    starts = np.cumsum([len(each) for each in keys])
    levels = Levels(columns, starts, np.concatenate(keys), np.concatenate(numbers))
    return levels, whole.reshape(len(inputs), -1), held_out.reshape(len(inputs), -1)


def _prior_rows(sums: Floats, counts: Ints, targets: Floats, weights: Floats) -> Floats:
    """Return k for each output, by a one-way analysis of variance."""
    total = np.sum(weights[:, None] * targets**2, axis=0)
    explained = np.sum(sums[:, :-1] ** 2 / sums[:, -1:], axis=0)
    spare = len(targets) - len(counts)
    within = (np.maximum(total - explained, 0) + total / len(targets)) / (spare + 1)
    between = np.maximum(explained - len(counts) * within, 0) / weights.sum()
    return np.asarray((within / (between + 1e-12)).clip(*_PRIOR_ROWS))


def _shrunk(sums: Floats, prior_rows: Floats) -> Floats:
    counts = sums[:, -1:].clip(0)
    return np.hstack([sums[:, :-1] / (counts + prior_rows), np.log1p(counts)])


@inner
def find_key(keys: Floats, start: int, stop: int, key: float) -> int:
    """Return where `key` is among the sorted `keys[start:stop]`, or −1."""
    count = stop - start
    while count > 1:
        half = count // 2
        start += half * (keys[start + half] <= key)
        count -= half
    return start if count and keys[start] == key else -1


@inner
def fill_level_numbers(levels: Levels, inputs: Floats, first: int) -> None:
    """Write the numbers of a row's levels into its `inputs`, from place `first` on."""
    width = levels.numbers.shape[1]
    for place in range(len(levels.columns)):
        word = inputs[levels.columns[place]]
        level = find_key(levels.keys, levels.starts[place], levels.starts[place + 1], word)
        for j in range(width):
            number = levels.numbers[level, j] if level >= 0 else 0.0
            inputs[first + place * width + j] = number if word == word else np.nan
