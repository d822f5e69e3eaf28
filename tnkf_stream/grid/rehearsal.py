"""Tiny jobs that between them use every compiled unit of the streaming learner.

`python -m tnkf_stream.grid.rehearsal` does the share of a second process.
"""

import datetime as dt
from typing import Any, cast

import numpy as np
from numba import typeof

from tnkf_stream.arrays import Floats
from tnkf_stream.features.table import Table
from tnkf_stream.grid import feeding, report
from tnkf_stream.grid.filter.step import FIT
from tnkf_stream.grid.filter.weights import NO_WEIGHTS
from tnkf_stream.grid.history.model import History
from tnkf_stream.grid.history.steps import locate
from tnkf_stream.grid.inputs.schema import Column, Schema
from tnkf_stream.grid.kernels.records import new_records
from tnkf_stream.grid.lasting.change import Rival
from tnkf_stream.grid.lasting.fit import Task, fit
from tnkf_stream.grid.lasting.predictor import NO_OUTPUTS, NO_PREDICTOR, consult
from tnkf_stream.grid.lasting.reservoir import Sample
from tnkf_stream.grid.model import GridModel
from tnkf_stream.grid.settings import N_TRAILING, GridSettings
from tnkf_stream.grid.stack.answering import Baseline
from tnkf_stream.grid.stack.rows import Outputs, read_rows
from tnkf_stream.grid.stages import MEAN_ONLY
from tnkf_stream.precompiling import Job, Rehearsal

# Enough for a review after the warm-up's, and for the rings of a series to grow.
_N_ROWS = 128
_COLUMNS = [Column("x", False)]


def _settings(*, classifies: bool = False) -> GridSettings:
    sizes = 2, 2, None, "rbf", None, None, None, 1, 1 << 20
    return GridSettings(classifies, *sizes, frozenset(), None, (), (4.0,), None, 0)


def _rows() -> Floats:
    return np.random.default_rng(0).uniform(0.5, 1, (_N_ROWS, len(_COLUMNS) + N_TRAILING))


def _bind_parts() -> None:
    GridModel.new(_settings())._bound()


def _fit_lasting_model() -> None:
    sample = Sample(_rows(), np.arange(_N_ROWS))
    list(fit(Task(sample, -np.inf, _COLUMNS, 0, False, Rival(0, np.inf), None, _settings())))


def _consult_lasting_model() -> None:
    consult(NO_PREDICTOR, np.empty(0, np.int64), _rows()[:0], 0)


def _compile_stack() -> None:
    """Only compiled code can call this stage, so it is given the types of its arguments."""
    model, rows = GridModel.new(_settings()), _rows()
    of_trains = np.empty((0, 0), FIT), np.empty((0, 0), np.float32)
    outputs = Outputs(rows, NO_WEIGHTS, *of_trains, NO_OUTPUTS, NO_PREDICTOR.units)
    readout, context = model.stack.readout(model.running.window), model.running.context()
    arguments = readout, context, outputs, rows, new_records(Baseline)
    cast(Any, read_rows).compile(tuple(map(typeof, arguments)))


def _learn_history() -> None:
    history, schema, rows = History(_settings()), Schema(_COLUMNS), _rows()
    history.survey(schema, None, rows, _N_ROWS)
    history.start(schema, rows, _N_ROWS, keeps_contests=False)
    locate(cast(Any, history.past(schema)), rows)


def _learn_streams() -> None:
    """Learn numbers and three classes, with a clock, a category and several series."""
    days = [dt.datetime(2000, 1, 1) + dt.timedelta(n // 4) for n in range(_N_ROWS)]
    rows = [{"day": day, "shop": f"s{n % 4}", "x": n % 5} for n, day in enumerate(days)]
    for classifies in (False, True):
        model = GridModel.new(_settings(classifies=classifies))
        feeding.learn(
            model, Table.from_rows(rows), np.resize([0.0, 1.0, 2.0], _N_ROWS), np.ones(_N_ROWS)
        )
        model.run_row(feeding.encode_row(model, rows[0]).values(1.0), MEAN_ONLY, 1)
        model.stack.standing(1.0, 0, has_lasting=False)
        report.horizons(model)


REHEARSAL = Rehearsal(
    __name__,
    own=(
        Job("the model's parts", 5, _bind_parts),
        Job("the filter and the trees", 18, _fit_lasting_model),
        Job("the lasting model", 5, _consult_lasting_model),
    ),
    shared=(Job("the stack", 16, _compile_stack), Job("the history", 11, _learn_history)),
    last=(Job("the whole", 5, _learn_streams),),
)

if __name__ == "__main__":
    REHEARSAL.run_shared()
