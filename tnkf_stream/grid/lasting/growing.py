"""Grows one tree of boxes, best leaf first, from histograms of the loss's slope and curvature.

With G and H their sums over a box, its height is G / (H + ridge). That is the Kalman step on a
height whose prior variance is 1 / ridge, and the loss falls by G² / 2(H + ridge).
"""

from typing import NamedTuple

import numpy as np

from tnkf_stream.arrays import Floats, Ints, Singles
from tnkf_stream.compiling import inner, stage
from tnkf_stream.grid.lasting.forest import (
    CHILD,
    FEATURE,
    HIGH,
    LOW,
    MAX_BINS,
    MAX_DEPTH,
    MISSING_BIN,
    Bins,
    Nodes,
)

# Columns of a leaf's record: its rows in the order, its node and depth, and its best split.
_START, _STOP, _NODE, _DEPTH, _FEATURE, _LOW, _HIGH = range(7)
# A split takes the bins up to one, without or with the missing values, or a single bin. The last is
# tried for a feature whose number of bins lies between these.
_FROM_FIRST, _FROM_MISSING, _ALONE = range(3)
_FEW_BINS, _MANY_BINS = 3, 130


class Growth(NamedTuple):
    """What a tree is grown from.

    `bins` has shape (rows, features), and `slopes` (rows, 2 · outputs) holds each output's negative
    gradient and then each one's curvature. `starts` (features + 1,) places each feature's bins in a
    histogram. A leaf needs `least` curvature, and takes this `rate` of its step.
    """

    bins: Bins
    slopes: Singles
    starts: Ints
    ridge: float
    least: float
    rate: float


@stage
def grow_tree(
    growth: Growth, features: Ints, order: Ints, nodes: Nodes, heights: Singles, gains: Floats
) -> None:
    """Fill `nodes` and `heights` from these `features` of the rows in `order`, and note `gains`."""
    most, width = (len(nodes) + 1) // 2, growth.slopes.shape[1]
    histograms = np.empty((most, growth.starts[-1], width), np.float32)
    leaves, best = np.zeros((most, 7), np.int64), np.zeros(most)
    sums, spare = np.empty((3, width)), np.empty(len(order), np.int64)
    leaves[0, _STOP], count = len(order), 1
    _count(growth, features, order, histograms[0])
    best[0] = _best_split(growth, features, histograms[0], leaves[0], sums)
    while count < most:
        leaf = 0
        for other in range(count):
            leaf = other if best[other] > best[leaf] else leaf
        if best[leaf] <= 0:
            break
        old, new = leaves[leaf], leaves[count]
        node, child = nodes[old[_NODE]], 2 * count - 1
        node[FEATURE] = old[_FEATURE]
        node[LOW] = old[_LOW]
        node[HIGH] = old[_HIGH]
        node[CHILD] = child
        gains[old[_FEATURE]] += best[leaf]
        start, stop = old[_START], old[_STOP]
        middle = start + _partition(growth.bins, old, order[start:stop], spare)
        # The new leaf is the smaller side, since only its rows need counting.
        if middle - start < stop - middle:
            new[_START], new[_STOP], new[_NODE] = start, middle, child
            old[_START], old[_NODE] = middle, child + 1
        else:
            new[_START], new[_STOP], new[_NODE] = middle, stop, child + 1
            old[_STOP], old[_NODE] = middle, child
        old[_DEPTH] = new[_DEPTH] = old[_DEPTH] + 1
        _count(growth, features, order[new[_START] : new[_STOP]], histograms[count])
        _subtract(histograms[leaf], histograms[count])
        best[leaf] = _best_split(growth, features, histograms[leaf], old, sums)
        best[count] = _best_split(growth, features, histograms[count], new, sums)
        count += 1
    for leaf in range(count):
        at = leaves[leaf, _NODE]
        nodes[at, HIGH], nodes[at, CHILD] = MAX_BINS, at
        _total(growth, features[0], histograms[leaf], sums[0])
        for k in range(width // 2):
            curvature = max(sums[0, width // 2 + k], 0.0) + growth.ridge
            heights[at, k] = growth.rate * sums[0, k] / curvature


@inner
def _count(growth: Growth, features: Ints, rows: Ints, histogram: Singles) -> None:
    bins, slopes, starts = growth.bins, growth.slopes, growth.starts
    for at in range(histogram.size):
        histogram.flat[at] = 0.0
    for i in range(len(rows)):
        row = np.uint64(rows[i])
        slope, curvature = slopes[row, 0], slopes[row, 1]
        for j in range(len(features)):
            feature = np.uint64(features[j])
            cell = np.uint64(starts[feature] + bins[row, feature])
            if slopes.shape[1] == 2:  # The common case, without a loop.
                histogram[cell, 0] += slope
                histogram[cell, 1] += curvature
            else:
                for k in range(slopes.shape[1]):
                    histogram[cell, k] += slopes[row, k]


@inner
def _subtract(whole: Singles, part: Singles) -> None:
    for at in range(whole.size):
        whole.flat[at] -= part.flat[at]


@inner
def _partition(bins: Bins, leaf: Ints, rows: Ints, spare: Ints) -> int:
    """Move the rows inside the leaf's split to the front, and return how many they are."""
    feature, low, high, n_inside = np.uint64(leaf[_FEATURE]), leaf[_LOW], leaf[_HIGH], 0
    for i in range(len(rows)):
        row = rows[i]
        own = bins[np.uint64(row), feature]
        rows[np.uint64(n_inside)] = spare[np.uint64(i - n_inside)] = row
        n_inside += (own >= low) & (own <= high)
    for i in range(n_inside, len(rows)):
        rows[i] = spare[i - n_inside]
    return n_inside


@inner
def _total(growth: Growth, feature: int, histogram: Singles, total: Floats) -> None:
    for k in range(len(total)):
        total[k] = 0.0
        for at in range(growth.starts[feature], growth.starts[feature + 1]):
            total[k] += histogram[at, k]


@inner
def _best_split(
    growth: Growth, features: Ints, histogram: Singles, leaf: Ints, sums: Floats
) -> float:
    """Note the best split in `leaf`, and return its gain."""
    total, inside, n_outputs = sums[0], sums[1], len(sums[0]) // 2
    _total(growth, features[0], histogram, total)
    unsplit = mass = 0.0
    for k in range(n_outputs):
        unsplit += total[k] ** 2 / (total[n_outputs + k] + growth.ridge)
        mass += total[n_outputs + k]
    if mass < 2 * growth.least or leaf[_DEPTH] == MAX_DEPTH:
        return 0.0
    best = unsplit
    for feature in features:
        own = histogram[growth.starts[feature] : growth.starts[feature + 1]]
        has_missing = own[MISSING_BIN, n_outputs] > 1e-3 * growth.least
        for shape in range(_ALONE + 1):
            if (shape == _FROM_MISSING and not has_missing) or (
                shape == _ALONE and not _FEW_BINS < len(own) < _MANY_BINS
            ):
                continue
            if n_outputs == 1:
                score, high = _scan_one(growth, own, shape, total[0], total[1], best)
            else:
                score, high = _scan_many(growth, own, shape, total, inside, mass)
            if score > best:
                best, leaf[_FEATURE], leaf[_HIGH] = score, feature, high
                leaf[_LOW] = high if shape == _ALONE else int(shape == _FROM_FIRST)
    return float(best - unsplit)


@inner
def _scan_many(
    growth: Growth, histogram: Singles, shape: int, total: Floats, inside: Floats, mass: float
) -> tuple[float, int]:
    """Return the best Σ G² / (H + ridge) over both sides of a split, and its last bin."""
    best, last, n_outputs = 0.0, 0, len(total) // 2
    for k in range(len(inside)):
        inside[k] = 0.0
    for high in range(int(shape != _FROM_MISSING), len(histogram)):
        score = held = 0.0
        for k in range(len(inside)):
            inside[k] = inside[k] * (shape != _ALONE) + histogram[high, k]
        for k in range(n_outputs):
            slope, curvature = inside[k], inside[n_outputs + k]
            left, right = curvature + growth.ridge, total[n_outputs + k] - curvature + growth.ridge
            score += (slope**2 * right + (total[k] - slope) ** 2 * left) / (left * right)
            held += curvature
        if score > best and growth.least <= held <= mass - growth.least:
            best, last = score, high
    return best, last


@inner
def _scan_one(
    growth: Growth, histogram: Singles, shape: int, total: float, mass: float, best: float
) -> tuple[float, int]:
    """Do the same for one output. It divides only for a split that beats the `best` so far."""
    slope, curvature, last = 0.0, 0.0, 0
    for high in range(int(shape != _FROM_MISSING), len(histogram)):
        if shape == _ALONE:
            slope = curvature = 0.0
        slope += histogram[np.uint64(high), 0]
        curvature += histogram[np.uint64(high), 1]
        left, right = curvature + growth.ridge, mass - curvature + growth.ridge
        score = slope**2 * right + (total - slope) ** 2 * left
        if score > best * left * right and growth.least <= curvature <= mass - growth.least:
            best, last = score / (left * right), high
    return best, last
