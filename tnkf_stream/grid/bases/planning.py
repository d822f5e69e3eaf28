"""Chooses the bases from the latest rows: all of them in warm-up, and additions later."""

import math
import re
from collections.abc import Sequence

import numpy as np

from tnkf_stream.arrays import Floats
from tnkf_stream.grid.bases.axis import Axis
from tnkf_stream.grid.bases.basis import (
    NUMBER,
    Basis,
    extension_basis,
    flag_basis,
    line_basis,
    number_basis,
    word_basis,
)
from tnkf_stream.grid.bases.lookup import covered
from tnkf_stream.grid.bases.scale import measure
from tnkf_stream.grid.bases.schema import Schema
from tnkf_stream.grid.bases.widths import Shape, choose_shapes
from tnkf_stream.grid.settings import GridSettings

RECENT = 64
# With this many rows the bases have their full size; with fewer than the next, they are lines.
SETTLED = 512
_CURVED = 16
# How many values a new basis needs to go by.
_STRAYS = 6


def plan_bases(
    schema: Schema, inputs: Floats, targets: Floats, settings: GridSettings
) -> list[Basis]:
    """Return a basis for each column that varies, ordered by name.

    `inputs` has shape (rows, columns), and the standardised `targets` (rows, outputs).
    """
    present = {
        column: values
        for column in sorted(range(len(schema.names)), key=lambda c: _name_order(schema, c))
        if len(values := _present(inputs[:, column]))
    }
    bases: dict[int, Basis] = {}
    axes = {}
    residuals = targets - targets.mean(axis=0)
    for column, values in present.items():
        if schema.vocabularies[column] is not None:
            bases[column] = word_basis(
                column, np.arange(values.max() + 1), inputs[:, column], residuals[:, 0]
            )
        elif (scale := measure(values)).spread:
            if len(inputs) < _CURVED:
                bases[column] = line_basis(column, values, scale)
            else:
                axes[column] = Axis(scale)
        elif len(values) < len(inputs):
            bases[column] = flag_basis(column, inputs[:, column])
    positions = [axis.position(inputs[:, column]) for column, axis in axes.items()]
    shapes = choose_shapes(positions, residuals, settings.kernel, settings.width)
    depth = _depth(settings, len(bases) + len(axes), len(inputs))
    for (column, axis), shape in zip(axes.items(), shapes, strict=True):
        bases[column] = number_basis(column, present[column], axis, shape, settings.kernel, depth)
    return [bases[column] for column in present if column in bases]


def plan_additions(
    schema: Schema,
    bases: Sequence[Basis],
    columns: dict[int, Floats],
    gain: float,
    settings: GridSettings,
) -> list[Basis]:
    """Return bases for what the latest values in `columns` hold that `bases` do not cover.

    `gain` is how large the standardised target has lately been.
    """
    ends = covered(bases)
    additions = []
    for column in sorted(columns, key=lambda c: _name_order(schema, c)):
        inputs = columns[column]
        values = _present(inputs)
        own = [basis for basis in bases if basis.column == column]
        if schema.vocabularies[column] is not None:
            codes = np.arange(sum(basis.size for basis in own), values.max() + 1)
            additions.append(word_basis(column, codes, inputs, None))
        elif column in ends:
            low, high = ends[column]
            like = next(basis for basis in own if basis.kind == NUMBER)
            recent = _present(inputs[-RECENT:])
            for side, edge in ((-1, low), (1, high)):
                limit = max(max(side * basis.usual) for basis in own)
                strays = recent[side * recent > limit]
                if len(strays) >= strays_to_extend(len(recent)):
                    additions.append(
                        extension_basis(
                            column, edge, side, high - low, strays, like, settings.kernel, gain
                        )
                    )
        elif (scale := measure(values)).spread:
            if np.sum(values != scale.centre) >= _STRAYS:
                shape = Shape(settings.width) if settings.width else Shape()
                axis, depth = Axis(scale), _depth(settings, len(schema.names), len(inputs))
                additions.append(number_basis(column, values, axis, shape, settings.kernel, depth))
        elif not own and _STRAYS <= len(values) < len(inputs):
            additions.append(flag_basis(column, inputs))
    return additions


def strays_to_extend(n_present: int) -> int:
    """Return how many recent values must lie off a grid, of `n_present`, before it is extended."""
    return min(_STRAYS, max(n_present // 2, 2))


def find_limits(schema: Schema, bases: Sequence[Basis], inputs: Floats) -> Floats:
    """Return the lowest and highest value of each column that needs no new basis, as two rows."""
    limits = np.tile([[np.inf], [-np.inf]], inputs.shape[1])
    constant = (inputs == inputs[0]).all(axis=0)
    limits[:, constant] = inputs[0, constant]
    for basis in bases:
        low, high = limits[:, basis.column]
        limits[:, basis.column] = min(low, basis.usual[0]), max(high, basis.usual[1])
    return limits


def _present(inputs: Floats) -> Floats:
    return inputs[~np.isnan(inputs)]


def _name_order(schema: Schema, column: int) -> tuple[list[str], str, bool]:
    """Sort x2 before x10: neighbours by name tend to interact, and dict order must not matter."""
    name = schema.names[column]
    plain = re.sub(r"[\s_-]+", "", name).casefold()
    padded = [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", plain)]
    return padded, name, schema.vocabularies[column] is not None


def _depth(settings: GridSettings, n_features: int, n_rows: int) -> float:
    """Return how many functions a feature gives to interactions: more where features are few."""
    room = max(0.5, min(8 / max(n_features - 1.5, 0.5), 3))
    return settings.n_basis / 2 * room * math.sqrt(min(1, n_rows / SETTLED))
