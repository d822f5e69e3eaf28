"""The streaming learner's whole state, and rows passing through it while its structure holds."""

from __future__ import annotations

import struct
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from tnkf_stream.arrays import Floats
from tnkf_stream.grid.bases.basis import Basis
from tnkf_stream.grid.bases.lookup import pack
from tnkf_stream.grid.bases.schema import Encoded, Schema
from tnkf_stream.grid.filter.layout import Layout, empty_layout, extend, first_values
from tnkf_stream.grid.filter.replay import PART, Trains
from tnkf_stream.grid.filter.sparse import SparseEffects
from tnkf_stream.grid.filter.sparse_upkeep import new_effects
from tnkf_stream.grid.filter.state import Train, new_train
from tnkf_stream.grid.filter.step import N_FIELDS
from tnkf_stream.grid.filter.weights import tally_of
from tnkf_stream.grid.horizon.answering import ANSWER_WIDTH, Readout
from tnkf_stream.grid.horizon.bands import Bands, new_bands
from tnkf_stream.grid.horizon.clock import Clock
from tnkf_stream.grid.horizon.recent import Recent, new_recent
from tnkf_stream.grid.lasting import model as lasting
from tnkf_stream.grid.lasting.fit import Fitted
from tnkf_stream.grid.lasting.memory import Memory
from tnkf_stream.grid.lasting.model import NO_OPINIONS, Opinions
from tnkf_stream.grid.lasting.refit import Refit, RefitPlan
from tnkf_stream.grid.readout import correction
from tnkf_stream.grid.readout.correction import Corrector, new_corrector
from tnkf_stream.grid.readout.mixer import Mixers, new_mixers
from tnkf_stream.grid.readout.window import Window, empty_window, latest
from tnkf_stream.grid.settings import LEARNED, Context, GridSettings
from tnkf_stream.grid.stages import LEARNING, MEAN_ONLY, WITH_VARIANCE, Running, Stages
from tnkf_stream.parallel import on_all_cores

REVIEW_EVERY = 32
FIRST_REFIT = 256
# Replacing any of these calls for a new bundle of the compiled stages.
_BOUND = frozenset(
    (
        "schema",
        "bases",
        "layout",
        "trains",
        "effects",
        "window",
        "corrector",
        "recent",
        "bands",
        "fitted",
    )
)


class Answers(NamedTuple):
    """`final` is what `answer_row` gives; `fits` (rows, trains, fields) is what the trains said."""

    final: Floats
    fits: Floats


@dataclass
class GridModel:
    """All that the streaming learner knows. Every field but `settings` and `refit` is stored."""

    settings: GridSettings
    schema: Schema
    clock: Clock
    # The running model. `limits` (2, columns) is the range of each input that the bases provide
    # for, and the first `n_planned` bases date from the last rebuild.
    bases: list[Basis]
    limits: Floats
    layout: Layout
    trains: list[Train]
    effects: SparseEffects
    tally: Floats
    window: Window
    corrector: Corrector
    # The lasting model.
    memory: Memory
    lasting_mixers: Mixers
    # Their blend.
    recent: Recent
    bands: Bands
    fitted: Fitted | None = None
    plan: RefitPlan | None = None
    last_refit: int = 0
    next_refit: int = FIRST_REFIT
    n_rows: int = 0
    n_classes: int = 0
    n_planned: int = 0
    rebuilt_log_noise: float = 0.0
    # How many rows have joined the window, and how many of the stream's came before the last
    # fresh start of the running model and of the memory.
    age: int = 0
    running_since: int = 0
    lasting_since: int = 0
    # The target's standardisation. `flat` says that it had not varied when these were set.
    centre: float = 0.0
    scale: float = 1.0
    flat: bool = False
    # The largest 1 − λ in each of the latest stretches of rows.
    peak_fades: list[float] = field(default_factory=list)
    n_evicted: int = 0
    refit: Refit | None = field(default=None, init=False)

    def __setattr__(self, name: str, value: Any) -> None:
        self.__dict__[name] = value
        if name in _BOUND:
            self.__dict__["_stages"] = None

    @property
    def running(self) -> Trains:
        return Trains(pack(self.bases), self.layout, self.trains)

    @property
    def context(self) -> Context:
        return Context(*self._scalars())

    @property
    def answer_width(self) -> int:
        return self.n_classes if self.settings.classifies else ANSWER_WIDTH

    def predict(self, queries: Encoded, *, with_variance: bool) -> Answers:
        """Answer the rows, changing nothing."""
        mode, n_rows = WITH_VARIANCE if with_variance else MEAN_ONLY, len(queries.rows)
        if n_rows <= PART:
            return self._run(queries, mode)
        self._bound()
        starts = range(0, n_rows, PART)
        parts = on_all_cores(
            lambda start: self._run(queries.take(slice(start, start + PART)), mode), starts
        )
        return Answers(*map(np.concatenate, zip(*parts, strict=True)))

    def absorb(self, examples: Encoded, opinions: Opinions = NO_OPINIONS) -> Answers:
        """Answer and then learn each row, with the lasting model's `opinions` if known."""
        answers = self._run(examples, LEARNING, opinions)
        self._count(len(examples.rows))
        return answers

    def run_row(self, values: Sequence[float], mode: int, width: int) -> list[float]:
        """Run one row, followed by its rare features, and return `width` values of its answer."""
        packed = struct.pack(f"{len(values)}d", *values)
        answer = self._bound().run_one(self._scalars(), packed, mode, width)
        if mode == LEARNING:
            self._count(1)
        return answer

    def latest_rows(self, count: int) -> Floats:
        """Return up to `count` rows of the window, oldest first."""
        return self.window.rows.take(latest(self.window, self.age, count), axis=0)

    def prior(self) -> Train:
        """Return a train that has learned nothing."""
        drifts = self.settings.forgetting is None
        return new_train(self.layout, first_values(self.bases)[-1], drifts=drifts)

    def lasting_columns(self) -> np.ndarray[Any, np.dtype[np.int64]]:
        """Return where the lasting model's columns now are, with −1 for one that has gone."""
        columns = self.fitted.columns if self.fitted else []
        return np.array([self.schema.places.get(column, -1) for column in columns], np.int64)

    def _count(self, n_rows: int) -> None:
        fields = self.__dict__
        fields["age"] += n_rows
        fields["n_rows"] += n_rows

    def _scalars(self) -> tuple[int, float, float, float, float, int, int, int, float]:
        """Return the fields of a `Context`."""
        settings, scale = self.settings, self.scale
        noise = LEARNED
        if settings.noise_variance is not None:
            noise = max(1e-12, min(settings.noise_variance / scale / scale, 1e30))
        forgetting = settings.forgetting or LEARNED
        return (
            self.n_classes,
            self.centre,
            scale,
            noise,
            forgetting,
            settings.n_neighbors,
            self.age,
            self.n_rows,
            self.clock.pace,
        )

    def _bound(self) -> Stages:
        stages: Stages | None = self.__dict__["_stages"]
        if stages is None:
            stages = self.__dict__["_stages"] = Stages(
                Running(pack(self.bases), self.layout, self.effects, self.tally),
                self.trains,
                Readout(self.window, self.corrector, self.lasting_mixers, self.recent, self.bands),
                self.fitted.model if self.fitted else lasting.NO_LASTING,
                self.lasting_columns(),
            )
        return stages

    def _run(self, encoded: Encoded, mode: int, opinions: Opinions = NO_OPINIONS) -> Answers:
        width = self.answer_width if mode != MEAN_ONLY or self.settings.classifies else 1
        final = np.empty((len(encoded.rows), width))
        if not final.size:
            return Answers(final, np.zeros((len(final), len(self.trains), N_FIELDS)))
        return Answers(final, self._bound().run(self._scalars(), encoded, opinions, mode, final))


def new_model(settings: GridSettings) -> GridModel:
    """Return a model that has seen no row."""
    running, slow = np.zeros(correction.N_HINTS), np.zeros((1, lasting.N_HINTS))
    running[correction.TRAIN] = 2.0 * settings.classifies
    slow[0, [correction.TRAIN, lasting.STEPS]] = 1.0
    slow[0, [lasting.TREND, correction.NEAREST_GAP]] = 0.5, 0.1
    layout = extend(empty_layout(settings.rank), [], 0, settings)
    return GridModel(
        settings,
        Schema(),
        Clock(),
        bases=[],
        limits=np.empty((2, 0)),
        layout=layout,
        trains=[new_train(layout, 1, drifts=settings.forgetting is None)],
        effects=new_effects(1),
        tally=tally_of(0.0),
        window=empty_window(),
        corrector=new_corrector(running),
        memory=Memory(),
        lasting_mixers=new_mixers(slow),
        recent=new_recent(-1, np.empty(0), 1),
        bands=new_bands(classifies=settings.classifies),
    )
