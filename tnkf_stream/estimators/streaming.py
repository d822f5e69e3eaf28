"""What the streaming regressor and classifier share."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable
from typing import Any, Literal, cast

import numpy as np

from tnkf_stream.arrays import Floats, State
from tnkf_stream.estimators.arguments import (
    check_ahead,
    check_choice,
    check_name,
    check_names,
    check_periods,
    check_positive,
    check_whole,
)
from tnkf_stream.estimators.base import ForecastType, Learner, Row, read_weights
from tnkf_stream.estimators.frames import read_series
from tnkf_stream.features.kinds import column_kinds
from tnkf_stream.features.table import ROWS_AHEAD, Table
from tnkf_stream.features.values import read_cells
from tnkf_stream.grid import export, feeding, report
from tnkf_stream.grid.explain import Effect, Explainer, Terms, importance
from tnkf_stream.grid.filter.layout import MAX_BLOCK, MIN_BLOCK
from tnkf_stream.grid.filter.sparse import PRESENCES
from tnkf_stream.grid.format import state as storage
from tnkf_stream.grid.inputs.holidays import check_region
from tnkf_stream.grid.inputs.kernels import KERNELS
from tnkf_stream.grid.inputs.schema import Encoded
from tnkf_stream.grid.model import Answers, GridModel
from tnkf_stream.grid.rehearsal import REHEARSAL
from tnkf_stream.grid.settings import GridSettings

MAX_RANK = 16
MAX_BASIS = 64
_SHOWN = 10
_DICTS_AT_ONCE = 512


class StreamingLearner(Learner[ForecastType]):
    """Checks the settings, and hands rows to the model."""

    def __init__(
        self,
        *,
        rank: int = 5,
        n_basis: int = 8,
        block_size: int | None = None,
        kernel: Literal["matern52", "rbf"] = "matern52",
        width: float | Literal["auto"] = "auto",
        forgetting: float | Literal["auto"] = "auto",
        noise_variance: float | None = None,
        n_neighbors: int = 8,
        categorical: Iterable[str] = (),
        time: str | None = None,
        series: str | Iterable[str] = (),
        periods: Iterable[float] = (),
        holidays: str | None = None,
        ahead: float | None = None,
        budget_mb: int = 128,
        seed: int | None = 0,
    ) -> None:
        self.rank = check_whole("rank", rank, 2, MAX_RANK)
        self.n_basis = check_whole("n_basis", n_basis, 2, MAX_BASIS)
        self.block_size = (
            None
            if block_size is None
            else check_whole("block_size", block_size, MIN_BLOCK, MAX_BLOCK)
        )
        self.kernel = check_choice("kernel", kernel, KERNELS)
        self.width = check_positive("width", width, low=1e-3, high=1e3, unless="auto")
        self.forgetting = check_positive("forgetting", forgetting, high=1.0, unless="auto")
        self.noise_variance = check_positive("noise_variance", noise_variance, unless=None)
        self.n_neighbors = check_whole("n_neighbors", n_neighbors, 0, 256)
        self.categorical = check_names("categorical", categorical)
        self.time = check_name("time", time)
        self.series = check_names("series", () if series is None else series)
        self.periods = check_periods(periods)
        self.holidays = None if holidays is None else check_region(holidays)
        self.ahead = None if ahead is None else check_ahead(ahead)
        self.budget_mb = check_whole("budget_mb", budget_mb, 1, 1 << 20)
        self.seed = None if seed is None else check_whole("seed", seed, 0, 2**63 - 1)
        self._model = GridModel.new(
            GridSettings(
                classifies=self._task == "classification",
                rank=self.rank,
                n_basis=self.n_basis,
                block_size=self.block_size,
                kernel=self.kernel,
                width=None if isinstance(self.width, str) else self.width,
                forgetting=None if isinstance(self.forgetting, str) else self.forgetting,
                noise_variance=self.noise_variance,
                n_neighbors=self.n_neighbors,
                budget_bytes=self.budget_mb << 20,
                categorical=frozenset(self.categorical),
                time=self.time,
                series=tuple(self.series),
                periods=tuple(self.periods),
                holidays=self.holidays,
                seed=self.seed or 0,
            )
        )

    @property
    def n_rows(self) -> int:
        """How many rows the model has learned."""
        return self._model.n_rows

    def learn_many(self, X: Any, y: Any, w: Any = 1.0) -> None:
        """Learn the rows of a frame or a list of dicts, exactly as `learn_one` would."""
        if not isinstance(X, list) or len(X) <= _DICTS_AT_ONCE:
            super().learn_many(X, y, w)
            return
        # One table of sparse rows would have a column for the whole vocabulary.
        targets, weights = read_series(y, "y", len(X)), read_weights(w, len(X))
        cells, kept = [read_cells(row) for row in X], np.flatnonzero(weights)
        self._check_targets([targets[row] for row in kept])
        for start in range(0, len(kept), _DICTS_AT_ONCE):
            part = kept[start : start + _DICTS_AT_ONCE]
            self._learn_table(
                Table.from_cells([cells[row] for row in part]),
                [targets[row] for row in part],
                weights[part],
            )

    def kernel_row_tt(self, x: Row) -> list[Floats]:
        """Return the row's basis values as a TT vector of rank 1, to contract with the state."""
        return export.kernel_row(self._model.running, self._encode(Table.from_rows([x])).rows)

    @property
    def _mutable_attributes(self) -> set[str]:
        return {"forgetting", "noise_variance", "n_neighbors", "ahead", "budget_mb"}

    def _take_settings(self, fresh: Any) -> None:
        self._model.take_settings(fresh._model.settings)

    def _encode(self, table: Table) -> Encoded:
        REHEARSAL.compile_once()
        if self.ahead is not None:
            said = table.extras.get(ROWS_AHEAD, np.nan)
            table = table.with_extra(ROWS_AHEAD, np.where(np.isnan(said), self.ahead, said))
        return feeding.encode(self._model, table)

    def _answer_table(self, table: Table, *, with_variance: bool = True) -> Answers:
        with self._guard.reading():
            return self._model.predict(self._encode(table), with_variance=with_variance)

    def _answer_row(self, x: Row, ahead: float | None, mode: int, width: int) -> list[float]:
        """Return the first `width` values of one row's answer."""
        REHEARSAL.compile_once()
        said = (self.ahead or math.nan) if ahead is None else check_ahead(ahead)
        with self._guard.lock:
            return self._model.run_row(feeding.encode_row(self._model, x).values(said), mode, width)

    def _learn_numbered_row(self, x: Row, target: float, weight: float) -> None:
        REHEARSAL.compile_once()
        feeding.learn_row(self._model, feeding.encode_row(self._model, x), target, weight)
        self._warn()

    def _learn_table(
        self, table: Table, targets: Any, weights: Floats | None = None
    ) -> ForecastType:
        REHEARSAL.compile_once()
        forecast: Any = super()._learn_table(table, targets, weights)
        self._warn()
        return cast(ForecastType, forecast)

    def _warn(self) -> None:
        """Pass on what the model has noticed, now that an error could cost it no row."""
        while self._model.notices:
            warnings.warn(self._model.notices.pop(0), stacklevel=4)

    def _columns(self) -> dict[str, str]:
        columns = self._model.schema.columns
        numbers = [name for name, holds_words in columns if not holds_words]
        return column_kinds(numbers, [name for name, holds_words in columns if holds_words])

    @property
    def _has_rare_features(self) -> bool:
        return bool(self._model.running.effects.priors["n_updates"][:, PRESENCES].any())

    def _describe(self) -> dict[str, Any]:
        return report.describe(self._model)

    def _horizons(self) -> list[dict[str, float | None]]:
        """Return the error and the coverage at each distance ahead: see `report.horizons`."""
        return report.horizons(self._model)

    def _importance(self) -> dict[str, Any]:
        """Return the share of the answer's variance that each leading feature and pair explains."""
        return importance(self._model)

    def _effects(self) -> list[Effect]:
        """Return each leading feature's effect on the mean, or on the first class's log odds."""
        return Explainer(self._model).effects() if self._model.n_rows else []

    def _explain(self, x: Row, label: int, name: str) -> str:
        """List what makes up the answer, which is called `name`."""
        with self._guard.lock:
            explainer, encoded = Explainer(self._model, label), self._encode(Table.from_rows([x]))
            total = float(explainer.answer(encoded)[0])
            lines: list[tuple[str, float]] = []
            if self._model.n_rows:
                terms: Terms = explainer.row_terms(encoded.rows[0])
                lines = [("average", terms.base), *terms.features[:_SHOWN]]
                lines += [
                    (f"{first} × {second}", term)
                    for first, second, term in terms.pairs[: _SHOWN // 2]
                ]
                common = float(explainer.answer(encoded._replace(rare=np.empty((1, 0))))[0])
                far = float(explainer.far_answer(encoded.rows)[0])
                lines += [
                    line
                    for line in (("rare features", total - common), ("recent rows", common - far))
                    if line[1]
                ]
        lines += [("all else", total - sum(term for _, term in lines)), (name, total)]
        reach = max(len(label) for label, _ in lines)
        return "\n".join(f"{label:<{reach}}  {term:+.5g}" for label, term in lines)

    @property
    def _memory_bytes(self) -> int:
        return storage.memory_bytes(self._model)

    def _learned_state(self) -> State:
        return storage.to_state(self._model)

    def _restore(self, learned: State) -> None:
        self._model = storage.from_state(self._model.settings, learned)
