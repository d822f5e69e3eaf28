"""Rows through the bases, the trains, the lasting model and the readout, in one compiled call.

Handing the model's arrays to compiled code takes longer than predicting a row, and each return
from it waits for the GIL while queries are being served. So the arrays are bundled once, by
reference, and all stages share a call.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, NamedTuple, cast

import numpy as np
from numba import typeof, types
from numba.experimental import structref

from tnkf_stream.arrays import Floats, Ints
from tnkf_stream.compiling import compiled
from tnkf_stream.grid.filter.layout import Layout
from tnkf_stream.grid.filter.sparse import SparseEffects, find_terms
from tnkf_stream.grid.filter.state import Train
from tnkf_stream.grid.filter.step import FIT, Batch, run_train
from tnkf_stream.grid.filter.weights import weigh_rows
from tnkf_stream.grid.inputs.lookup import Lookup, evaluate
from tnkf_stream.grid.inputs.schema import Encoded
from tnkf_stream.grid.kernels.borrowing import borrowed
from tnkf_stream.grid.kernels.records import Records, dtype_of
from tnkf_stream.grid.lasting.predictor import FACTS, N_TERMS, LastingOutputs, Predictor, consult
from tnkf_stream.grid.running.model import RunningModel
from tnkf_stream.grid.settings import Context
from tnkf_stream.grid.stack.answering import Baseline, Readout
from tnkf_stream.grid.stack.rows import Outputs, read_rows

# What is asked of a call: the mean or the probabilities alone, the whole answer, or learning too.
MEAN_ONLY, WITH_VARIANCE, LEARNING = range(3)
_BASELINE = dtype_of(Baseline)


class _BundleType(types.StructRef):  # type: ignore[misc]
    pass


class _Bundle(structref.StructRefProxy):  # type: ignore[misc]
    pass


structref.register(_BundleType)
structref.define_proxy(_Bundle, _BundleType, ["running", "trains", "readout", "lasting", "columns"])


class Running(NamedTuple):
    """What the running trains share. `tally` is what `weigh_rows` keeps."""

    lookup: Lookup
    layout: Layout
    effects: SparseEffects
    tally: Records


class Stages:
    """Runs the compiled stages on the parts' arrays, whose `owners` it keeps alive.

    The predictor's inputs are in the rows' `columns`. One without trains is passed over.
    """

    def __init__(
        self,
        model: RunningModel,
        readout: Readout,
        predictor: Predictor,
        columns: Ints,
        owners: tuple[Any, ...],
    ) -> None:
        running = Running(model.lookup, model.layout, model.effects, model.tally)
        self.owners = *owners, running, columns
        self._bundle = _start_bundle(running, model.trains[0], readout, predictor, columns)
        for train in model.trains[1:]:
            _add_train(self._bundle, train)

    def run(
        self,
        context: Context,
        encoded: Encoded,
        lasting: LastingOutputs,
        mode: int,
        answers: Floats,
        baselines: Records,
    ) -> Records:
        """Fill `answers` and `baselines`, and return the fits (rows, trains).

        The `lasting` model is consulted unless its outputs for these rows are given.
        """
        # numba tells a plain tuple's type much faster than a named one's.
        return run_rows(
            self._bundle, tuple(context), tuple(encoded), tuple(lasting), mode, answers, baselines
        )

    @cached_property
    def run_one(self) -> Callable[[Context, bytes, int, int], list[float]]:
        """`run_row` on this bundle, with the types of its arguments settled once and for all."""
        return partial(_settled_run_row(self._bundle), self._bundle)


_settled: list[Any] = []


def _settled_run_row(bundle: _Bundle) -> Any:
    if not _settled:
        examples = bundle, (0, 0.0, 0.0, 0.0, 0.0, 0, 0, 0, 0.0), b"", 0, 0
        _settled.append(cast(Any, run_row).compile(tuple(map(typeof, examples))))
    return _settled[0]


@compiled
def _start_bundle(
    running: Running, train: Train, readout: Readout, lasting: Predictor, columns: Ints
) -> _Bundle:
    arrays = borrowed(readout), borrowed(lasting), borrowed(columns)
    return _Bundle(borrowed(running), [borrowed(train)], *arrays)


@compiled
def _add_train(bundle: _Bundle, train: Train) -> None:
    bundle.trains.append(borrowed(train))


@compiled
def run_rows(
    bundle: _Bundle,
    scalars: Any,
    encoded: Any,
    known: Any,
    mode: int,
    answers: Floats,
    baselines: Records,
) -> Records:
    (rows, rare), outputs = encoded, LastingOutputs(*known)
    context, trains, readout = Context(*scalars), bundle.trains, bundle.readout
    lookup, layout, effects, tally = bundle.running
    window, learns = readout.window.rows, mode == LEARNING
    weighed = weigh_rows(
        tally, window[(context.age - 1) % len(window)], rows if learns else rows[:0]
    )
    values, positions, matched = evaluate(lookup.entries, lookup.data, rows)
    terms = find_terms(effects, rows, matched, rare, context.n_rows if learns else -1)
    batch, fits = Batch(rows, values, terms, weighed), np.zeros((len(rows), len(trains)), FIT)
    for label in range(len(trains)):
        run_train(layout, trains[label], effects, context, label, batch, mode != MEAN_ONLY, fits)
    lasting = bundle.lasting
    if not len(lasting.weights):
        outputs = LastingOutputs(np.zeros((len(rows), 0, N_TERMS)), np.zeros(len(rows), FACTS))
    elif not len(outputs.facts):
        outputs = consult(lasting, bundle.columns, rows, context.n_neighbors)
    read_rows(
        readout,
        context,
        Outputs(rows, weighed, fits, positions, outputs, lasting.units),
        answers,
        baselines,
    )
    return fits


@compiled
def run_row(bundle: _Bundle, scalars: Any, packed: bytes, mode: int, width: int) -> list[float]:
    """Run one row, followed by its rare features, and return `width` values of its answer.

    The float64s come as bytes and go as a list, which are cheaper than arrays.
    """
    values, answers = np.empty(len(packed) // 8), np.empty((1, width))
    raw, n_columns = values.view(np.uint8), bundle.readout.window.rows.shape[1]
    for at in range(len(packed)):
        raw[at] = packed[at]
    rows = values[:n_columns].reshape(1, n_columns)
    rare = values[n_columns:].reshape(1, len(values) - n_columns)
    no_outputs = values[:0].reshape(0, 0, 0), np.empty(0, FACTS)
    run_rows(bundle, scalars, (rows, rare), no_outputs, mode, answers, np.empty(1, _BASELINE))
    return [answers[0, k] for k in range(width)]
