"""Basis functions of one feature: the leading eigenfunctions of its kernel on a grid of anchors."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from tnkf_stream.arrays import Floats
from tnkf_stream.grid.inputs.axis import Axis
from tnkf_stream.grid.inputs.kernels import similarity
from tnkf_stream.grid.inputs.scale import LARGEST, Scale
from tnkf_stream.grid.inputs.widths import USUAL_WIDTH, Shape
from tnkf_stream.grid.kernels.eigen import eigh

# A function that explains less than this share of the target's variance is left out.
_NEGLIGIBLE = 3e-5
_MAX_FUNCTIONS = 24
# Beyond this many features, their own effects share the prior variance of so many.
_FULL_PRIORS = 8
# A young model's straight line goes on for this many spreads beyond its values.
_LINE_REACH = 2
# The kinds of basis.
NUMBER, WORD, FLAG = range(3)
_EVERYWHERE = np.array([-np.inf, np.inf])
# Up to this many values, each seen so often on average, are anchors themselves, beside a few more.
_MOST_LEVELS, _ROWS_A_LEVEL, _SPARE_ANCHORS = 32, 4, 12
# A grid has more anchors where the kernel is narrower than one deviation.
_ANCHORS, _FINE_ANCHORS = 32, 96
# A feature with no effect of its own so far may yet get one of this variance.
_LEAST_VARIANCE = 0.1
# A narrower kernel gives more functions to interactions, by this power.
_ROUGHNESS_POWER = 0.25
# Eigenfunctions are weighted by the data, and by this much mass that is spread evenly.
_EVEN_MASS = 0.1
# A word's effect is shrunk by so many rows. Only the commonest few words interact.
_PRIOR_ROWS, _INTERACTING_WORDS = 3, 6
# An extension is so many kernel widths long, and so far for the search. It has this many curves.
_EXTENSION_WIDTHS, _EXTENSION_DISTANCE, _EXTENSION_CURVES = 8, 4, 31
# It is sized by this share of the strays, and the next is made once that share of it is used.
_USUAL_STRAYS, _USED_UP = 0.9, 0.85


@dataclass(frozen=True)  # Models keep packed copies, which a change would not reach.
class Basis:
    """Functions of one input column. But for a flag's, they are 0 where the value is missing.

    For numbers, `knots` (anchors,) rise, `table` (anchors, functions) is interpolated between
    them, and the functions are flat beyond the ends. For words, `knots` are hashes, function
    j marks word j, and `table` (1, functions) holds the means that are taken off. A flag marks its
    one knot, where NaN stands for any value. `positions` (anchors,) place the knots for the
    neighbour search.

    `additive` (functions,) is the prior deviation of each function's own effect. The first
    `n_interacting` functions also enter interactions. `edges` (2,) are the ends of the grid, and
    `usual` (2,) bounds the values that call for no further basis.
    """

    column: int
    kind: int
    knots: Floats
    table: Floats
    positions: Floats
    additive: Floats
    n_interacting: int
    edges: Floats
    usual: Floats

    @property
    def size(self) -> int:
        return len(self.additive)


class Room(NamedTuple):
    """A feature of the usual width gives `depth` functions to interactions.

    Its own effect has this `share` of its prior variance.
    """

    depth: float
    share: float


def prior_share(n_features: int) -> float:
    """Return the share of its prior variance that each feature's own effect keeps."""
    return _FULL_PRIORS / max(n_features, _FULL_PRIORS)


def line_basis(column: int, values: Floats, scale: Scale) -> Basis:
    """Build a straight line alone: all that a handful of rows can tell."""
    _, spread, low, high = scale
    mean = sum([min(max(value, low), high) for value in values.tolist()]) / len(values)
    first, last = low - _LINE_REACH * spread, high + _LINE_REACH * spread
    ends = np.array([low, high, first, last, (first - mean) / spread, (last - mean) / spread, 1.0])
    usual, edges, line = ends[:2], ends[2:4], ends[4:6]  # A young model pays for each array.
    return Basis(column, NUMBER, edges, line[:, None], line, ends[6:], 0, edges, usual)


def number_basis(
    column: int, values: Floats, axis: Axis, shape: Shape, kernel: str, room: Room
) -> Basis:
    """Build functions that are centred on `values`, with a straight line as the last."""
    scale = axis.scale
    levels = np.unique(values.clip(scale.low, scale.high))
    if len(levels) <= _MOST_LEVELS and len(values) >= _ROWS_A_LEVEL * len(levels):
        knots = np.unique(np.concatenate([levels, axis.knots(_SPARE_ANCHORS)]))
    else:
        knots = np.unique(axis.knots(_ANCHORS if shape.width >= 1 else _FINE_ANCHORS))
    positions, mass = axis.position(knots), _mass(knots, values)
    gram = similarity(kernel, (positions[:, None] - positions) / shape.width)
    table, strengths = _eigenfunctions(_centred(gram, mass), mass)
    variance = max(shape.variance, _LEAST_VARIANCE)
    wanted = max(1, round(room.depth * max(USUAL_WIDTH / shape.width, 1.0) ** _ROUGHNESS_POWER))
    useful = min(int(np.sum(strengths * variance * room.share > _NEGLIGIBLE)), _MAX_FUNCTIONS)
    table = table[:, : min(max(useful, wanted), len(levels) - 1)]
    n_interacting = min(wanted, table.shape[1])
    positions, edges = positions - mass @ positions, knots[[0, -1]]
    if len(levels) > 2:
        # The line alone goes on past the grid, so that a linear law holds in the tails.
        mean, span = mass @ knots, knots[-1] - knots[0]
        knots = np.concatenate([knots[:1] - span, knots, knots[-1:] + span])
        rows = np.arange(-1, len(table) + 1).clip(0, len(table) - 1)
        table = np.column_stack([table[rows], (knots - mean) / scale.spread])
        positions = positions[rows]
    additive = np.full(table.shape[1], np.sqrt(variance))
    usual = np.array([scale.low, scale.high])
    return Basis(column, NUMBER, knots, table, positions, additive, n_interacting, edges, usual)


def word_basis(column: int, words: Floats, values: Floats, targets: Floats | None) -> Basis:
    """Build an indicator for each of the hashed `words`, commonest first, centred on `values`.

    Given centred `targets`, words are neighbours where their mean targets are alike.
    """
    matches = values == words[:, None]
    shares = matches.mean(axis=1)
    effects = np.ones(len(words))
    if targets is not None:
        effects = (matches * targets).sum(axis=1) / (matches.sum(axis=1) + _PRIOR_ROWS)
        effects /= np.sqrt(np.sum(shares * effects**2)) + 1e-9
    order = np.argsort(-shares, kind="stable")
    return Basis(
        column,
        WORD,
        knots=words[order],
        table=shares[order][None],
        positions=effects[order],
        additive=np.ones(len(words)),
        n_interacting=min(len(words), _INTERACTING_WORDS),
        edges=_EVERYWHERE,
        usual=_EVERYWHERE,
    )


def flag_basis(column: int, share: float, usual: Floats = _EVERYWHERE) -> Basis:
    """Build an indicator that the column has a value, less its mean `share`."""
    any_value, one = np.full(1, np.nan), np.ones(1)
    return Basis(column, FLAG, any_value, np.full((1, 1), share), one, one, 1, usual, usual)


def extension_basis(
    column: int,
    edge: float,
    side: int,
    span: float,
    values: Floats,
    like: Basis,
    kernel: str,
    gain: float,
) -> Basis:
    """Build functions for `values` that lie past the `edge` of a grid that covers `span`.

    They are 0 up to the edge, so what was learned inside stays as it is. They reach well past
    the values, so a trend needs ever fewer extensions.
    """
    beyond = np.sort(side * (values.clip(-LARGEST, LARGEST) - edge)).clip(0)
    near, far = beyond[0], beyond[int(_USUAL_STRAYS * (len(beyond) - 1))]
    start = max(near - span, 0.0) if near > 2 * span else 0.0
    length = min(max(span, 2 * (far - start)), LARGEST)
    along = np.linspace(0, 1, _FINE_ANCHORS)
    gram = similarity(kernel, (along[:, None] - along) * _EXTENSION_WIDTHS)
    gram -= np.outer(gram[0], gram[0])
    table = _eigenfunctions(gram, np.full(len(along), 1 / len(along)))[0][:, :_EXTENSION_CURVES]
    offsets, positions = start + along * length, _EXTENSION_DISTANCE * along
    table = np.column_stack([table, positions])
    table[0] = 0
    if start > 0:  # A jump: a ramp across the gap frees the new range from the old level.
        table = np.pad(np.column_stack([np.ones(len(along)), table]), ((1, 0), (0, 0)))
        offsets, positions = np.append(0, offsets), np.append(0, positions + _EXTENSION_DISTANCE)
    knots = (edge + side * offsets)[::side]
    return Basis(
        column,
        NUMBER,
        knots,
        table[::side],
        positions[::side],
        additive=np.full(table.shape[1], gain),
        n_interacting=min(like.n_interacting, table.shape[1]),
        edges=knots[[0, -1]],
        usual=np.array([edge, edge + side * (start + _USED_UP * length)])[::side],
    )


def _mass(knots: Floats, values: Floats) -> Floats:
    """Share the values out over the knots, as interpolation does."""
    places = np.interp(values, knots, np.arange(len(knots)))
    below = np.minimum(places.astype(np.int64), len(knots) - 2)
    above = places - below
    shares = np.bincount(below, 1 - above, len(knots)) + np.bincount(below + 1, above, len(knots))
    return np.asarray(shares / len(values))


def _centred(gram: Floats, mass: Floats) -> Floats:
    means = gram @ mass
    return np.asarray(gram - means - means[:, None] + mass @ means)


def _eigenfunctions(gram: Floats, mass: Floats) -> tuple[Floats, Floats]:
    """Return a table T with T·Tᵀ ≈ gram, best where the mass is, and each column's variance."""
    root = np.sqrt(mass + _EVEN_MASS / len(mass))
    strengths, vectors = eigh(root[:, None] * gram * root)
    kept = np.flatnonzero(strengths > 1e-11 * strengths[-1])[::-1]
    table = vectors[:, kept] * np.sqrt(strengths[kept]) / root[:, None]
    # An eigenvector's sign is open.
    return table * np.where(table[-1] < 0, -1.0, 1.0), strengths[kept]
