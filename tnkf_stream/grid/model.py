"""The streaming filter's whole state, and rows passing through it while its structure holds."""

from __future__ import annotations

import struct
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from operator import is_not
from typing import Any, NamedTuple

import numpy as np

from tnkf_stream.arrays import Floats
from tnkf_stream.grid.bases.basis import Basis
from tnkf_stream.grid.bases.lookup import Lookup, evaluate, pack
from tnkf_stream.grid.bases.schema import Schema
from tnkf_stream.grid.filter.layout import Layout, first_values
from tnkf_stream.grid.filter.state import Train, new_train
from tnkf_stream.grid.filter.step import run_train
from tnkf_stream.grid.readout.correction import read_rows
from tnkf_stream.grid.readout.mixer import Mixer
from tnkf_stream.grid.readout.window import Window
from tnkf_stream.grid.settings import LEARNED, Context, GridSettings
from tnkf_stream.grid.stages import Stages
from tnkf_stream.parallel import on_all_cores

# Basis values are made for this many rows at a time, which bounds the memory of a large batch.
PART = 512
# With fewer rows, handing the classes to threads costs more than it saves.
_WORTH_SHARING = 8
_NO_ROWS = np.empty((0, 0))


class Answers(NamedTuple):
    """`final` is what `read_rows` gives; `fits` (trains, 3, rows) is what the trains said."""

    final: Floats
    fits: Floats


@dataclass
class GridModel:
    """All that the streaming filter knows.

    `age` counts the rows that the window has seen since it was last refilled. The target is
    standardised by `centre` and `scale`; `flat` says that it had not varied when they were set.
    `limits` (2, columns) is the range of each input that the bases provide for. The first
    `n_planned` bases date from the last rebuild. A regressor has no classes.
    """

    settings: GridSettings
    schema: Schema
    bases: list[Basis]
    limits: Floats
    layout: Layout
    trains: list[Train]
    mixer: Mixer
    window: Window
    n_rows: int = 0
    n_classes: int = 0
    n_planned: int = 0
    age: int = 0
    centre: float = 0.0
    scale: float = 1.0
    flat: bool = False
    lookup: Lookup = field(init=False)
    _bound: tuple[tuple[Any, ...], Stages | None] = field(init=False, default=((), None))

    def __post_init__(self) -> None:
        self.lookup = pack(self.bases)

    def predict(self, inputs: Floats, *, with_variance: bool) -> Answers:
        """Answer `inputs` of shape (rows, columns), changing nothing."""
        if len(inputs) <= PART:
            return self._run(inputs, False, with_variance)
        parts = on_all_cores(
            lambda part: self._run(part, False, with_variance),
            np.array_split(inputs, 2 * -(-len(inputs) // (2 * PART))),
        )
        finals, fits = zip(*parts, strict=True)
        return Answers(np.concatenate(finals), np.concatenate(fits, axis=2))

    def absorb(self, rows: Floats) -> Answers:
        """Answer and then learn each of `rows`, laid out as the window's."""
        answers = self._run(rows, True, True)
        self.age += len(rows)
        self.n_rows += len(rows)
        return answers

    def run_row(self, row: Sequence[float], learns: bool, with_variance: bool) -> list[float]:
        """Do for one row what `predict` does, or `absorb` if it `learns`. Returns its `final`."""
        packed = struct.pack(f"{len(row)}d", *row)
        final = self._stages().run_one(self._scalars(), packed, learns, with_variance)
        if learns:
            self.age += 1
            self.n_rows += 1
        return final

    def replay(self, rows: Floats, first_train: int) -> Floats:
        """Teach `rows` to the trains from `first_train` on, and to nothing else. Returns fits."""
        values = evaluate(*self.lookup, rows)[0]
        return self._fit(Context(*self._scalars()), values, rows, first_train)

    def fit_without_noise(self, inputs: Floats) -> Floats:
        """Return the trains' fits with only the model's part of the variance."""
        values = evaluate(*self.lookup, inputs)[0]
        values[:, -1] = 0
        trains = [train._replace(influence=0 * train.influence) for train in self.trains]
        context = Context(*self._scalars())._replace(noise=0.0)
        return replace(self, trains=trains)._fit(context, values, _NO_ROWS, 0)

    def prior(self) -> Train:
        """Return a train that has learned nothing."""
        drifts = self.settings.forgetting is None
        return new_train(self.layout, first_values(self.bases)[-1], drifts=drifts)

    def _scalars(self) -> tuple[int, float, float, float, float, int, int]:
        """Return the fields of a `Context`."""
        settings, scale = self.settings, self.scale
        noise = LEARNED
        if settings.noise_variance is not None:
            noise = max(1e-12, min(settings.noise_variance / scale / scale, 1e30))
        forgetting = settings.forgetting or LEARNED
        return self.n_classes, self.centre, scale, noise, forgetting, settings.n_neighbors, self.age

    def _stages(self) -> Stages:
        """Return the stages, bound afresh if a part of the model has been replaced or added."""
        parts = self.lookup, self.layout, self.mixer, self.window, self.trains[-1]
        known, stages = self._bound
        if stages is None or any(map(is_not, parts, known)):
            stages = Stages(self.lookup, self.layout, self.trains, self.mixer, self.window)
            self._bound = parts, stages
        return stages

    def _run(self, inputs: Floats, learns: bool, with_variance: bool) -> Answers:
        final = np.empty((len(inputs), self.n_classes if self.settings.classifies else 2))
        if not final.size:
            fits = np.empty((len(self.trains), 3, len(inputs)))
        elif learns and len(self.trains) > 1 and len(inputs) >= _WORTH_SHARING:
            context = Context(*self._scalars())
            values, positions = evaluate(*self.lookup, inputs)
            fits = self._fit(context, values, inputs, 0)
            read_rows(self.mixer, self.window, context, fits, positions, inputs, final)
        else:
            fits = self._stages().run(self._scalars(), inputs, learns, with_variance, final)
        return Answers(final, fits)

    def _fit(self, context: Context, values: Floats, rows: Floats, first_train: int) -> Floats:
        fits = np.zeros((len(self.trains), 3, len(values)))

        def run(k: int) -> None:
            run_train(self.layout, self.trains[k], context, k, values, rows, True, fits[k])

        numbers = range(first_train, len(self.trains))
        if len(rows) >= _WORTH_SHARING:
            on_all_cores(run, numbers)
        else:
            for number in numbers:
                run(number)
        return fits
