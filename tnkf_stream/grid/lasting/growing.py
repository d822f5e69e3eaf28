"""Grows one tree of boxes, best leaf first, from histograms of the loss's slope and curvature.

With G and H their sums over a box, its height is G / (H + ridge). That is the Kalman step on a
height whose prior variance is 1 / ridge, and the loss falls by G² / 2(H + ridge).
"""

from typing import NamedTuple

import numpy as np

from tnkf_stream.arrays import Floats, Ints, Singles
from tnkf_stream.compiling import compiled, inner
from tnkf_stream.grid.lasting.forest import (
    CHILD,
    FEATURE,
    HIGH,
    LOW,
    MAX_BINS,
    MAX_DEPTH,
    Bins,
    Nodes,
)

# Columns of a leaf's record: its rows in the order, its node and depth, and its best split.
_START, _STOP, _NODE, _DEPTH, _FEATURE, _LOW, _HIGH = range(7)


class Growth(NamedTuple):
    """What a tree is grown from.

    `bins` has shape (rows, features), and `slopes` (rows, 2 · outputs) holds each output's negative
    gradient and then each one's curvature. `starts` (features + 1,) places each feature's bins in a
    histogram. Only the `features` listed are tried, and a leaf needs `least` curvature.
    """

    bins: Bins
    slopes: Singles
    starts: Ints
    features: Ints
    ridge: float
    least: float


@compiled
def grow_tree(growth: Growth, order: Ints, nodes: Nodes, heights: Singles, gains: Floats) -> None:
    """Fill `nodes` and `heights` from the rows in `order`, and add to each feature's `gains`."""
    most, width = (len(nodes) + 1) // 2, growth.slopes.shape[1]
    histograms = np.empty((most, growth.starts[-1], width), np.float32)
    leaves, best = np.zeros((most, 7), np.int64), np.zeros(most)
    sums, spare = np.empty((3, width)), np.empty(len(order), np.int64)
    leaves[0, _STOP], count = len(order), 1
    _count(growth, order, histograms[0])
    best[0] = _best_split(growth, histograms[0], leaves[0], sums)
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
        _count(growth, order[new[_START] : new[_STOP]], histograms[count])
        _subtract(histograms[leaf].reshape(-1), histograms[count].reshape(-1))
        best[leaf] = _best_split(growth, histograms[leaf], old, sums)
        best[count] = _best_split(growth, histograms[count], new, sums)
        count += 1
    for leaf in range(count):
        at = leaves[leaf, _NODE]
        nodes[at, HIGH], nodes[at, CHILD] = MAX_BINS, at
        _total(growth, histograms[leaf], sums[0])
        for k in range(width // 2):
            heights[at, k] = sums[0, k] / (max(sums[0, width // 2 + k], 0.0) + growth.ridge)


@inner
def _count(growth: Growth, rows: Ints, histogram: Singles) -> None:
    bins, slopes, starts, features, _, _ = growth
    for at in range(len(histogram)):
        for k in range(histogram.shape[1]):
            histogram[at, k] = 0.0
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
    for at in range(len(whole)):
        whole[at] -= part[at]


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
def _total(growth: Growth, histogram: Singles, total: Floats) -> None:
    feature = growth.features[0]
    for k in range(len(total)):
        total[k] = 0.0
        for at in range(growth.starts[feature], growth.starts[feature + 1]):
            total[k] += histogram[at, k]


@inner
def _best_split(growth: Growth, histogram: Singles, leaf: Ints, sums: Floats) -> float:
    """Note the best split in `leaf`, and return its gain.

    A split takes the bins up to one, with or without the missing values, or a single bin.
    """
    total, inside, n_outputs = sums[0], sums[1], len(sums[0]) // 2
    _total(growth, histogram, total)
    unsplit = mass = 0.0
    for k in range(n_outputs):
        unsplit += total[k] ** 2 / (total[n_outputs + k] + growth.ridge)
        mass += total[n_outputs + k]
    best, ridge, least = unsplit, growth.ridge, growth.least
    if mass < 2 * least or leaf[_DEPTH] == MAX_DEPTH:
        return 0.0
    for feature in growth.features:
        first, n_bins = growth.starts[feature], growth.starts[feature + 1] - growth.starts[feature]
        has_missing = histogram[first, n_outputs] > 1e-3 * least
        for shape in range(3):  # From bin 1, from bin 0, and alone.
            if (shape == 1 and not has_missing) or (shape == 2 and not 3 < n_bins < 130):
                continue
            for k in range(len(inside)):
                inside[k] = 0.0
            for high in range(int(shape != 1), n_bins):
                score = held = 0.0
                for k in range(n_outputs):
                    slope = inside[k] + histogram[first + high, k]
                    curvature = inside[n_outputs + k] + histogram[first + high, n_outputs + k]
                    if shape != 2:
                        inside[k], inside[n_outputs + k] = slope, curvature
                    left, right = curvature + ridge, total[n_outputs + k] - curvature + ridge
                    score += (slope**2 * right + (total[k] - slope) ** 2 * left) / (left * right)
                    held += curvature
                if score > best and least <= held <= mass - least:
                    best, leaf[_FEATURE], leaf[_HIGH] = score, feature, high
                    leaf[_LOW] = high if shape == 2 else int(shape == 0)
    return float(best - unsplit)
