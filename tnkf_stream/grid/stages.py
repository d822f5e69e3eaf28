"""Rows through the bases, the trains and the readout, in a single compiled call.

Handing the model's arrays to compiled code takes longer than predicting a row, and each return
from it waits for the GIL while queries are being served. So the arrays are bundled once, by
reference, and all stages share a call.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, cast

import numpy as np
from numba import typeof, types
from numba.experimental import structref

from tnkf_stream.arrays import Floats
from tnkf_stream.compiling import compiled
from tnkf_stream.grid.bases.lookup import Lookup, evaluate
from tnkf_stream.grid.filter.layout import Layout
from tnkf_stream.grid.filter.state import Train
from tnkf_stream.grid.filter.step import run_train
from tnkf_stream.grid.readout.correction import read_rows
from tnkf_stream.grid.readout.mixer import Mixer
from tnkf_stream.grid.readout.window import Window
from tnkf_stream.grid.settings import Context


class _BundleType(types.StructRef):  # type: ignore[misc]
    pass


class _Bundle(structref.StructRefProxy):  # type: ignore[misc]
    pass


structref.register(_BundleType)
structref.define_proxy(_Bundle, _BundleType, ["lookup", "layout", "trains", "mixer", "window"])


class Stages:
    """Runs the compiled stages on these arrays. `scalars` holds the fields of a `Context`."""

    def __init__(
        self, lookup: Lookup, layout: Layout, trains: Sequence[Train], mixer: Mixer, window: Window
    ) -> None:
        self._bundle = _start_bundle(lookup, layout, trains[0], mixer, window)
        for train in trains[1:]:
            _add_train(self._bundle, train)

    def run(
        self, scalars: Any, inputs: Floats, learns: bool, with_variance: bool, final: Floats
    ) -> Floats:
        """Fill `final` and return the fits. Rows to learn are laid out as the window's."""
        return run_rows(self._bundle, scalars, inputs, learns, with_variance, final)

    @cached_property
    def run_one(self) -> Callable[[Any, bytes, bool, bool], list[float]]:
        """`run_row` on this bundle, with the types of its arguments settled once and for all."""
        examples = self._bundle, (0, 0.0, 0.0, 0.0, 0.0, 0, 0), b"", True, True
        return partial(cast(Any, run_row).compile(tuple(map(typeof, examples))), self._bundle)


@compiled
def _start_bundle(
    lookup: Lookup, layout: Layout, train: Train, mixer: Mixer, window: Window
) -> _Bundle:
    return _Bundle(lookup, layout, [train], mixer, window)


@compiled
def _add_train(bundle: _Bundle, train: Train) -> None:
    bundle.trains.append(train)


@compiled
def run_rows(
    bundle: _Bundle, scalars: Any, inputs: Floats, learns: bool, with_variance: bool, final: Floats
) -> Floats:
    context, layout, trains = Context(*scalars), bundle.layout, bundle.trains
    rows, fits = inputs if learns else inputs[:0], np.zeros((len(trains), 3, len(inputs)))
    values, positions = evaluate(bundle.lookup.entries, bundle.lookup.data, inputs)
    for label in range(len(trains)):
        run_train(layout, trains[label], context, label, values, rows, with_variance, fits[label])
    read_rows(bundle.mixer, bundle.window, context, fits, positions, rows, final)
    return fits


@compiled
def run_row(
    bundle: _Bundle, scalars: Any, packed: bytes, learns: bool, with_variance: bool
) -> list[float]:
    """Run one row. Its float64s come as bytes and go as a list, which are cheaper than arrays."""
    inputs, final = np.empty((1, len(packed) // 8)), np.empty((1, Context(*scalars).n_classes or 2))
    raw = inputs.view(np.uint8)
    for at in range(len(packed)):
        raw[0, at] = packed[at]
    run_rows(bundle, scalars, inputs, learns, with_variance, final)
    return [final[0, k] for k in range(final.shape[1])]
