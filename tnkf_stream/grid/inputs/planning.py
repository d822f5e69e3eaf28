"""Chooses the bases from the latest rows: all of them in warm-up, and additions later."""

import math
import re
from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from tnkf_stream.arrays import Floats, Ints
from tnkf_stream.compiling import compiled
from tnkf_stream.features.table import MAX_FEATURES
from tnkf_stream.grid.inputs.axis import Axis
from tnkf_stream.grid.inputs.basis import (
    NUMBER,
    WORD,
    Basis,
    Room,
    extension_basis,
    flag_basis,
    line_basis,
    number_basis,
    prior_share,
    word_basis,
)
from tnkf_stream.grid.inputs.lookup import covered
from tnkf_stream.grid.inputs.scale import measure
from tnkf_stream.grid.inputs.schema import Column
from tnkf_stream.grid.inputs.widths import Shape, choose_shapes
from tnkf_stream.grid.settings import GridSettings

RECENT = 64
# With this many rows the bases have their full size; with fewer than the next, they are lines.
SETTLED = 512
_CURVED = 16
# How many values a new basis needs to go by.
_STRAYS = 6
# Rarer words than these have sparse effects instead.
MAX_WORDS = 48
# Each extension doubles a grid, so only exponential growth gets this far.
MAX_EXTENSIONS = 24
# If this share of the rows lack a feature, its absence may mean something.
_NOTICEABLE = 0.02
# No wild target may choose the bases.
_MOST_TARGET = 8
# The features share this many allowances of functions for interactions. The cores at the ends are
# cheap, and count as fewer. One feature's allowance stays within the bounds.
_ALLOWANCES, _CHEAP_CORES, _LEAST_ALLOWANCE, _MOST_ALLOWANCE = 8, 1.5, 0.5, 3


def plan_bases(
    columns: Sequence[Column], inputs: Floats, targets: Floats, settings: GridSettings
) -> list[Basis]:
    """Return bases for each column that varies, ordered by name.

    `inputs` has shape (rows, columns), and the standardised `targets` (rows, outputs).
    """
    present = {
        column: values
        for column in sorted(range(len(columns)), key=lambda c: name_order(columns[c]))
        if len(values := _present(inputs[:, column]))
    }
    bases: dict[int, list[Basis]] = {column: [] for column in present}
    axes = {}
    targets = targets.clip(-_MOST_TARGET, _MOST_TARGET)
    residuals = targets - targets.mean(axis=0)
    for column, values in present.items():
        share = len(values) / len(inputs)
        if columns[column].holds_words:
            words, covered_share = common_words(values, 1 if len(inputs) < SETTLED else 2)
            if len(words):
                bases[column].append(word_basis(column, words, inputs[:, column], residuals[:, 0]))
            # A word without a function would otherwise look missing.
            if len(words) and (covered_share < 1 - _NOTICEABLE or share < 1 - _NOTICEABLE):
                bases[column].append(flag_basis(column, share % 1))
        elif not (scale := measure(values)).spread:
            if share < 1:
                bases[column].append(flag_basis(column, share, np.full(2, scale.centre)))
        else:
            if len(inputs) < _CURVED:
                bases[column].append(line_basis(column, values, scale))
            else:
                axes[column] = Axis(scale)
            if share < 1 - _NOTICEABLE:
                bases[column].append(flag_basis(column, share, np.full(2, scale.centre)))
    positions = [axis.position(inputs[:, column]) for column, axis in axes.items()]
    shapes = choose_shapes(positions, residuals, settings.kernel, settings.width)
    n_features = sum(bool(own) or column in axes for column, own in bases.items())
    room = _room(settings, n_features, len(inputs))
    for (column, axis), shape in zip(axes.items(), shapes, strict=True):
        bases[column].insert(
            0, number_basis(column, present[column], axis, shape, settings.kernel, room)
        )
    return [basis for own in bases.values() for basis in own]


def common_words(values: Floats, least: int, most: int = MAX_WORDS) -> tuple[Floats, float]:
    """Return the commonest words that came at least `least` times, and their share of `values`."""
    words, first, counts = np.unique(values, return_index=True, return_counts=True)
    order = np.lexsort((first, -counts))[:most]
    order = order[counts[order] >= least]
    return words[order], counts[order].sum() / max(len(values), 1)


def plan_words(bases: Sequence[Basis], column: int, inputs: Floats) -> list[Basis]:
    """Return a basis for the words that have become common among the latest `inputs`, if any."""
    known = [basis.knots for basis in bases if basis.column == column and basis.kind == WORD]
    room = MAX_WORDS - sum(map(len, known))
    if room <= 0:
        return []
    values = _present(inputs)
    words, _ = common_words(values[~np.isin(values, np.concatenate([[], *known]))], _STRAYS, room)
    return [word_basis(column, words, inputs, None)] if len(words) else []


def plan_numbers(
    bases: Sequence[Basis], column: int, inputs: Floats, gain: float, settings: GridSettings
) -> list[Basis]:
    """Return bases for what the latest `inputs` of a numeric column hold that `bases` do not cover.

    `gain` is how large the standardised target has lately been.
    """
    values = _present(inputs)
    own = [basis for basis in bases if basis.column == column]
    grids = [basis for basis in own if basis.kind == NUMBER]
    if grids:
        low, high = covered(grids)[column]
        recent, additions = _present(inputs[-RECENT:]), []
        for side, edge in ((-1, low), (1, high)):
            strays = recent[side * recent > max(max(side * basis.usual) for basis in grids)]
            if len(strays) >= strays_to_extend(len(recent)) and len(grids) <= MAX_EXTENSIONS:
                additions.append(
                    extension_basis(
                        column, edge, side, high - low, strays, grids[0], settings.kernel, gain
                    )
                )
        return additions
    if (scale := measure(values)).spread:
        if np.sum(values != scale.centre) >= _STRAYS:
            shape = Shape(settings.width) if settings.width else Shape()
            room = _room(settings, 1 + len({basis.column for basis in bases}), len(inputs))
            return [number_basis(column, values, Axis(scale), shape, settings.kernel, room)]
    elif not own and _STRAYS <= len(values) < len(inputs):
        return [flag_basis(column, len(values) / len(inputs), np.full(2, scale.centre))]
    return []


@compiled
def count_strays(ring: Floats, n_rows: int, limits: Floats) -> tuple[Ints, Ints]:
    """Count each column's values, and those outside its `limits`, in the latest of `n_rows`.

    Row number t lies at t mod len(`ring`).
    """
    counts = np.zeros((2, limits.shape[1]), np.int64)
    for number in range(max(n_rows - min(RECENT, len(ring)), 0), n_rows):
        row = ring[number % len(ring)]
        for j in range(limits.shape[1]):
            counts[0, j] += row[j] == row[j]
            counts[1, j] += (row[j] < limits[0, j]) | (row[j] > limits[1, j])
    return counts[0], counts[1]


def strays_to_extend(n_present: int) -> int:
    """Return how many recent values must lie off a grid, of `n_present`, before it is extended."""
    return min(_STRAYS, max(n_present // 2, 2))


def find_limits(bases: Sequence[Basis], inputs: Floats) -> Floats:
    """Return the lowest and highest value of each column that needs no new basis, as two rows."""
    is_constant = (inputs == inputs[0]).all(axis=0)
    lows, highs = np.where(is_constant, inputs[0], [[np.inf], [-np.inf]]).tolist()
    for basis in bases:
        j, (low, high) = basis.column, basis.usual.tolist()
        lows[j], highs[j] = min(lows[j], low), max(highs[j], high)
    return np.array([lows, highs])


def _present(inputs: Floats) -> Floats:
    return inputs[~np.isnan(inputs)]


@lru_cache(MAX_FEATURES)
def name_order(column: Column) -> tuple[list[str], Column]:
    """Sort x2 before x10: neighbours by name tend to interact, and dict order must not matter."""
    plain = re.sub(r"[\s_-]+", "", column.name).casefold()
    return [
        part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", plain)
    ], column


def _room(settings: GridSettings, n_features: int, n_rows: int) -> Room:
    """A feature gives more functions to interactions where features are few."""
    allowance = _ALLOWANCES / max(n_features - _CHEAP_CORES, 0.5)
    allowance = max(_LEAST_ALLOWANCE, min(allowance, _MOST_ALLOWANCE))
    depth = settings.n_basis / 2 * allowance * math.sqrt(min(1, n_rows / SETTLED))
    return Room(depth, prior_share(n_features))
