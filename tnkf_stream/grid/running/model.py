"""The running model, and how its bases keep in step with the stream.

During warm-up the bases are chosen afresh as the rows grow, and the rows are replayed. After it,
bases are added for whatever is new, which disturbs nothing that was learned. A model with such
patches is rebuilt each time that its rows or its errors have doubled.
"""

from __future__ import annotations

import math
from copy import deepcopy
from dataclasses import dataclass, field
from typing import Annotated

import numpy as np

from tnkf_stream.arrays import Floats, Ints, Singles
from tnkf_stream.grid.filter import sparse_upkeep
from tnkf_stream.grid.filter.layout import Layout, cores_at, extend, first_values
from tnkf_stream.grid.filter.past_copies import copies_wanted
from tnkf_stream.grid.filter.replay import PART, Trains, fresh_trains, positions_of
from tnkf_stream.grid.filter.sparse import SparseEffects
from tnkf_stream.grid.filter.state import Train, grown, mean_influence, new_train, with_copies
from tnkf_stream.grid.filter.weights import Tally, tally_of, usual_weight_of, weigh_afresh
from tnkf_stream.grid.inputs.basis import NUMBER, Basis
from tnkf_stream.grid.inputs.columns import moved
from tnkf_stream.grid.inputs.lookup import Lookup, pack
from tnkf_stream.grid.inputs.planning import SETTLED, count_strays, find_limits, plan_bases
from tnkf_stream.grid.inputs.scale import LARGEST, measure, ratio_of
from tnkf_stream.grid.inputs.schema import Column
from tnkf_stream.grid.kernels.records import Records
from tnkf_stream.grid.running import window as windows
from tnkf_stream.grid.running.correction import metric_of
from tnkf_stream.grid.running.frozen import FrozenMean, freeze
from tnkf_stream.grid.running.patching import YOUNG, plan_additions
from tnkf_stream.grid.running.regime import Change, Regimes
from tnkf_stream.grid.running.window import WINDOW, Window
from tnkf_stream.grid.settings import (
    INPUTS,
    LEARNED,
    LEAST_WEIGHT,
    PLANNED_CLASSES,
    REVIEW_EVERY,
    TARGET,
    Context,
    GridSettings,
)
from tnkf_stream.notices import logger

_WARM_UP = (1, 2, 4, 8, 32, 128, SETTLED)
# The peak of the fade is kept for each of the last stretches of this many rows.
STRETCH, _KEPT_STRETCHES = 256, 32
# A median residual under this share of the target's spread marks a stream with next to no noise.
_PRECISE = 0.02
# A wide model is costly to rebuild, so it bears one added grid for so many bases.
_BASES_A_PATCH = 8
# Copies are left out of the choice of bases if more rows remain than one in so many.
_FEW_DISTINCT = 16


@dataclass
class RunningModel:
    """The `trains`, which have learned `n_rows`, with their bases and the latest rows.

    `limits` (2, columns) is the range of each input that the bases provide for, and the first
    `n_planned` bases date from the last rebuild. `since` rows came before the last fresh start,
    and `age` rows have joined the window. The target is standardised by `centre` and `scale`, and
    was `flat` if it had not varied by then.
    """

    settings: GridSettings
    layout: Layout
    trains: list[Train]
    bases: list[Basis] = field(default_factory=list)
    limits: Floats = field(default_factory=lambda: np.empty((2, 0)))
    effects: SparseEffects = field(default_factory=lambda: sparse_upkeep.new_effects(1))
    tally: Annotated[Records, Tally] = field(default_factory=lambda: tally_of(0.0))
    window: Window = field(default_factory=windows.empty_window)
    regimes: Regimes = field(default_factory=Regimes)
    n_rows: int = 0
    n_classes: int = 0
    n_planned: int = 0
    n_evicted: int = 0
    since: int = 0
    age: int = 0
    centre: float = 0.0
    scale: float = 1.0
    flat: bool = False
    rebuilt_log_noise: float = 0.0
    peak_fades: list[float] = field(default_factory=list)
    lookup: Lookup = field(init=False)

    def __post_init__(self) -> None:
        self.lookup = pack(self.bases)

    @classmethod
    def new(cls, settings: GridSettings) -> RunningModel:
        _, layout, trains = fresh_trains([], 1, settings, drifts=settings.forgetting is None)
        return cls(settings, layout, trains)

    @property
    def filter(self) -> Trains:
        return Trains(self.lookup, self.layout, self.trains)

    @property
    def n_parameters(self) -> int:
        return int(self.layout.places.shape[1]) * len(self.trains)

    @property
    def lived(self) -> int:
        return self.n_rows - self.since

    @property
    def _stage(self) -> int:
        """Return the rows lived, rounded up to where a review would have fallen."""
        return self.lived + self.since % REVIEW_EVERY

    def context(self, pace: float = 0.0) -> Context:
        settings, scale, noise = self.settings, self.scale, LEARNED
        if settings.noise_variance is not None:
            noise = max(1e-12, min(settings.noise_variance / scale / scale, 1e30))
        forgetting, n_neighbors = settings.forgetting or LEARNED, settings.n_neighbors
        units = self.n_classes, self.centre, scale
        return Context(*units, noise, forgetting, n_neighbors, self.age, self.n_rows, pace)

    def frozen(self) -> FrozenMean:
        return freeze(self.bases, self.layout, self.trains, self.centre, self.scale)

    def latest_slots(self, count: int) -> Ints:
        return windows.latest(self.window, self.age, count)

    def latest_rows(self, count: int) -> Floats:
        """Return up to `count` rows of the window, oldest first."""
        return self.window.rows.take(self.latest_slots(count), axis=0)

    def count(self, n_rows: int) -> None:
        """Note that the compiled stages have learned so many more rows."""
        self.age += n_rows
        self.n_rows += n_rows

    def take_settings(self, settings: GridSettings) -> None:
        self.settings = settings

    def move_columns(self, sources: Ints, word_columns: Ints) -> None:
        """Go on with other columns, as `moved` lays them out. Losing one calls for a rebuild."""
        self.window = self.window._replace(rows=moved(self.window.rows, sources))
        self.limits = np.hstack([self.limits, [[np.inf], [-np.inf]]]).take(sources, axis=1)
        self.effects = sparse_upkeep.with_columns(self.effects, sources, word_columns)

    def add_class(self) -> None:
        """Give one more class a train. Two classes share one, as mirror images."""
        self.n_classes += 1
        if self.n_classes < 3:
            return
        residuals = self.window.near.residuals
        if self.n_classes == 3:
            self.trains = [self.trains[0], deepcopy(self.trains[0])]
            self.trains[1].status["sign"] = -1.0
            self.effects = sparse_upkeep.with_train(self.effects, mirrors_first=True)
            residuals = np.hstack([residuals, -residuals])
        near = self.window.near._replace(residuals=np.pad(residuals, ((0, 0), (0, 1))))
        self.window = self.window._replace(near=near)
        self.effects = sparse_upkeep.with_train(self.effects, mirrors_first=False)
        drifts = self.settings.forgetting is None
        added = new_train(self.layout, first_values(self.bases)[-1], drifts=drifts)
        self.trains = [*self.trains, added]
        # Without the rows that are not of this class, its first row would claim the whole space.
        self._replay(self.latest_rows(PART), first=self.n_classes - 1)
        self.trains[-1] = with_copies(added, len(self.trains[0].past))

    def fade(self) -> None:
        """Fade the window's weights under a fixed λ, and note how much was forgotten lately."""
        if (forgetting := self.settings.forgetting or 1.0) < 1:
            weights = self.window.near.weights
            weights[:] = weights * math.pow(forgetting, min(self.n_rows // 2, REVIEW_EVERY)) + 1e-30
        if self.n_rows % STRETCH == 0:
            peak = max(train.status["peak_fade"].item() for train in self.trains)
            self.peak_fades = [*self.peak_fades[1 - _KEPT_STRETCHES :], peak]
            for train in self.trains:
                train.status["peak_fade"] = 0.0

    @property
    def is_warming_up(self) -> bool:
        return self._stage in _WARM_UP

    @property
    def has_doubled(self) -> bool:
        """Say whether the rows have doubled, or a patched model's errors since its rebuild."""
        lived = self._stage
        if lived >= STRETCH and lived & (lived - 1) == 0:
            return True
        if lived % SETTLED or len(self.bases) == self.n_planned:
            return False
        return bool(self.trains[0].status["log_noise"] > self.rebuilt_log_noise + math.log(4))

    @property
    def is_patched(self) -> bool:
        n_grids = sum(basis.kind == NUMBER for basis in self.bases[self.n_planned :])
        return n_grids > self.n_planned // _BASES_A_PATCH

    def find_change(self) -> Change | None:
        """See whether the target has left its regime. The next rebuild then starts from there."""
        if self.settings.classifies or self.age < REVIEW_EVERY:
            return None
        targets = self.window.near.targets[self.latest_slots(3 * REVIEW_EVERY)]
        scale = 0.0 if self.flat else self.scale
        if (change := self.regimes.review(targets, self.lived, scale)) and change.n_rows:
            self.since = self.n_rows - change.n_rows
        return change

    def has_woken(self) -> bool:
        """Say whether a target, or all the inputs, that had never varied have now done so."""
        if self.flat and (self.latest_rows(REVIEW_EVERY)[:, TARGET] != self.centre).any():
            return True
        return not self.bases and bool(self._count_strays()[1].any())

    def patch(self, columns: list[Column]) -> bool:
        """Add bases for what is new in the latest rows. Returns False to ask for a rebuild."""
        if self.lived < REVIEW_EVERY:
            return True
        additions = plan_additions(
            self.bases, columns, self.window, self.context(), self._count_strays(), self.settings
        )
        if not additions or self.lived <= YOUNG:
            return not additions
        bases, rows = self.bases + additions, self.window.rows[: self.age]
        self.layout = extend(self.layout, bases, len(self.bases), self.settings)
        self.trains = [grown(train, self.layout, first_values(bases)[-1]) for train in self.trains]
        self.bases, self.limits = bases, find_limits(bases, rows[:, INPUTS])
        self.lookup, positions = pack(bases), positions_of(pack(additions), rows)
        self.window = windows.with_coordinates(self.window, positions, self._metric())
        return True

    def rebuild(
        self, columns: list[Column], rows: Floats, unused: Ints, *, has_clock: bool
    ) -> float:
        """Start from the prior on fresh bases, and replay `rows`, which end with the window's.

        The `unused` columns get no bases. Returns the factor by which the target's scale has grown.
        """
        settings, before, n_latest = self.settings, self.trains, min(self.lived, self.age, WINDOW)
        telling, old_scale = self._telling_rows(rows), self.scale
        is_quiet = not settings.classifies and self._standardise(telling[:, TARGET])
        precise = is_quiet and not has_clock  # Along a clock, the level keeps the errors small.
        telling[:, unused] = np.nan
        self.bases = plan_bases(columns, telling[:, INPUTS], self._targets(telling), settings)
        self.n_planned, self.limits = len(self.bases), find_limits(self.bases, rows[:, INPUTS])
        self.limits[:, unused] = [[-np.inf], [np.inf]]
        self.lookup, self.layout, self.trains = fresh_trains(
            self.bases, len(before), settings, drifts=settings.forgetting is None, precise=precise
        )
        rows, residuals = rows[-n_latest:], self._replay(rows)[-n_latest:]
        self.rebuilt_log_noise = self.trains[0].status["log_noise"].item()
        for train, old in zip(self.trains, before, strict=True):
            train.status["faded"] = old.status["faded"]  # The sparse effects are dated by it.
        self.trains = [with_copies(train, len(before[0].past)) for train in self.trains]
        ratio = ratio_of(self.scale, old_scale)
        sparse_upkeep.rescale(self.effects, ratio, [old.status["sign"].item() for old in before])
        weights = self.window.near.weights[self.latest_slots(n_latest)]
        known = rows[:, TARGET], weights, residuals, positions_of(self.lookup, rows)
        self.window = windows.window_of(rows, known, self._metric(), self.window.spacing)
        self.age = len(rows)
        return ratio

    def make_room(self, effects_budget: int) -> None:
        """Weigh the features anew, and let the window, the copies and the effects grow."""
        if self._stage % STRETCH == 0:
            self.window.near.metric[:] = self._metric()
        if (
            self.age + min(self.n_rows, REVIEW_EVERY) > (capacity := len(self.window.rows))
            and capacity < WINDOW
        ):
            self.window = windows.resized(self.window, 2 * capacity)
        if (n_copies := len(self.trains[0].past)) < copies_wanted(self.n_rows):
            self.trains = [with_copies(train, n_copies + 1) for train in self.trains]
        self.effects, evicted = sparse_upkeep.resized(self.effects, self.n_rows, effects_budget)
        if evicted and not self.n_evicted:
            logger.warning(
                "The model has met more than the %s rare levels and features that its budget "
                "holds, so those seen longest ago now give way. A larger budget_mb (--budget-mb) "
                "keeps more.",
                f"{sparse_upkeep.most_keys(self.effects, effects_budget):,}",
            )
        self.n_evicted += evicted

    def _count_strays(self) -> tuple[Ints, Ints]:
        n_present, n_strays = count_strays(self.window.rows, self.age, self.limits)
        n_strays[self.effects.word_columns] = 0
        return n_present, n_strays

    def _telling_rows(self, rows: Floats) -> Floats:
        """Return the rows to choose bases by: not the weightless, nor bagging's copies."""
        weighed = weigh_afresh(rows, usual_weight_of(self.tally))
        is_weighty = weighed["relative"] >= min(LEAST_WEIGHT, weighed["relative"].max())
        is_new = is_weighty & (weighed["repeated"] == 0)
        has_enough = is_new.sum() > len(rows) // _FEW_DISTINCT + REVIEW_EVERY
        return rows.compress(is_new if has_enough else is_weighty, axis=0)

    def _standardise(self, targets: Floats) -> bool:
        """Set the target's centre and scale, and say whether the stream has next to no noise."""
        left = self.window.near.residuals[self.latest_slots(STRETCH)]
        error, found = (
            float(np.sort(np.abs(left), axis=None)[left.size // 2]) * self.scale,
            measure(targets),
        )
        self.centre, self.flat = found.centre, not found.spread
        self.scale = found.spread or abs(found.centre) or 1.0
        return error < _PRECISE * found.spread

    def _targets(self, rows: Floats) -> Floats:
        """Return what the first few trains are asked to predict, with shape (rows, trains)."""
        if self.settings.classifies:
            labels = np.arange(min(len(self.trains), PLANNED_CLASSES))
            return np.asarray(2.0 * (rows[:, [TARGET]] == labels) - 1)
        with np.errstate(over="ignore"):
            return np.asarray(
                (rows[:, [TARGET]].clip(-LARGEST, LARGEST) - self.centre) / self.scale
            )

    def _replay(self, rows: Floats, first: int = 0) -> Singles:
        """Filter `rows` and return their residuals, with shape (rows, trains)."""
        fits = self.filter.learn(self.context(), rows, usual_weight_of(self.tally), first)
        return np.asarray(fits["residual"], np.float32)

    def _metric(self) -> Singles:
        return metric_of(mean_influence(self.trains))[cores_at(self.bases)].astype(np.float32)
