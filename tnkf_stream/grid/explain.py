"""What each feature, and each pair, contributes to the whole answer.

The features are taken as independent, each spread as in the rows that the model holds. A term is
then an average of the model's own answers, far ahead, with some features held and the rest varied.
For a classifier, the answer is the log odds of one class.
"""

from collections import defaultdict
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from tnkf_stream.arrays import Floats
from tnkf_stream.grid.filter.layout import cores_of
from tnkf_stream.grid.filter.likelihood import PROBIT_NOISE
from tnkf_stream.grid.filter.state import EFFECT
from tnkf_stream.grid.inputs.schema import Encoded
from tnkf_stream.grid.model import GridModel
from tnkf_stream.grid.settings import AHEAD, N_TRAILING

# Each costs some hundreds of answers, so only the features that matter most are looked at.
_MOST_FEATURES, _MOST_IN_PAIRS, _MOST_PAIRS, _MOST_CLASSES = 24, 6, 10, 3
_BACKGROUND, _ROW_BACKGROUND, _LARGE_BACKGROUND, _POINTS = 32, 128, 512, 16
# Φ(z) is close to the logistic function of this times z.
_LOGITS_A_DEVIATION = 1.7
# An effect is drawn over these quantiles of a feature, which are taken from about so many rows.
_DRAWN_LEVELS, _SAMPLED_ROWS = (0.01, 0.99), 2048


class Effect(NamedTuple):
    """The average answer along one feature, less the average of all, with the train's doubt."""

    name: str
    values: Floats | list[str]
    mean: Floats
    deviation: Floats


class Terms(NamedTuple):
    """A `base`, and terms by the names of features and of pairs, the largest first."""

    base: float
    features: list[tuple[str, float]]
    pairs: list[tuple[str, str, float]]


class Explainer:
    """Explains a regressor, or the class numbered `label`."""

    def __init__(self, model: GridModel, label: int = 0) -> None:
        self._model, self._label = model, label
        sample = model.lasting.reservoir.parts[0].rows if model.lasting.fitted else np.empty(0)
        self._rows = sample if len(sample) else model.running.latest_rows(model.n_rows)
        self._backgrounds: dict[int, Floats] = {}
        self._columns = self._leading_columns()
        self._pairs = list(combinations(sorted(self._columns[:_MOST_IN_PAIRS]), 2))

    def answer(self, encoded: Encoded) -> Floats:
        final = self._model.predict(encoded, with_variance=False).final
        if not self._model.settings.classifies:
            return final[:, 0]
        others = np.delete(final, self._label, axis=1).sum(axis=1)
        return np.asarray(np.log((final[:, self._label] + 1e-15) / (others + 1e-15)))

    def far_answer(self, rows: Floats) -> Floats:
        """Return the answer far ahead, without any rare features."""
        rows = rows.copy()
        rows[:, AHEAD] = np.inf
        return self.answer(Encoded(rows, np.empty((len(rows), 0))))

    def row_terms(self, row: Floats) -> Terms:
        """Split the far answer at one row."""
        background = self._background(_ROW_BACKGROUND)
        base = float(self.far_answer(background).mean())

        def held(*columns: int) -> float:
            return float(self.far_answer(_with(background, columns, row)).mean()) - base

        alone = {column: held(column) for column in self._columns}
        return self._named(
            base, alone, {(i, j): held(i, j) - alone[i] - alone[j] for i, j in self._pairs}
        )

    def variance_terms(self) -> Terms:
        """Split the far answer's variance, in units of the target's. `base` is the whole of it."""
        rows = self._background(_LARGE_BACKGROUND)
        others = np.random.default_rng(0).permutation(rows)
        points, unit = self._background(_POINTS), self._model.running.scale

        def swapped(*columns: int) -> Floats:
            return self.far_answer(_with(rows, columns, others)) / unit

        alone = {j: float(np.var(self._along(j, points[:, j]) / unit)) for j in self._columns}
        whole, single = swapped(), {j: swapped(j) for j in self._columns[:_MOST_IN_PAIRS]}
        # A mixed difference keeps only what both features do together, four times over.
        pairs = {
            (i, j): float(np.mean((whole - single[i] - single[j] + swapped(i, j)) ** 2)) / 4
            for i, j in self._pairs
        }
        return self._named(
            max(float(np.var(whole)), sum(alone.values()) + sum(pairs.values())), alone, pairs
        )

    def effects(self, n_points: int = 48) -> list[Effect]:
        """Return each leading feature's effect over the values that it usually takes."""
        model, found = self._model, []
        base = self.far_answer(self._background(_LARGE_BACKGROUND)).mean() if self._columns else 0.0
        unit = (
            _LOGITS_A_DEVIATION / PROBIT_NOISE**0.5
            if model.settings.classifies
            else model.running.scale
        )
        for column in sorted(self._columns):
            name, holds_words = model.schema.columns[column]
            seen = self._rows[~np.isnan(self._rows[:, column]), column]
            grid, counts = np.unique(seen, return_counts=True)
            words = model.schema.words.get(name, {})
            if holds_words:
                grid = np.array(
                    [key for key in grid[np.argsort(-counts)] if key in words][:n_points]
                )
            elif len(grid) > n_points:
                low, high = np.quantile(seen, _DRAWN_LEVELS).tolist()
                grid = np.linspace(low, high, n_points)
            alone = np.full((len(grid), self._rows.shape[1]), np.nan)
            alone[:, column] = grid
            fits = model.running.filter.predict(model.running.context(), alone, with_variance=True)
            deviation = unit * np.sqrt(
                fits[:, min(self._label, len(model.running.trains) - 1)]["model_variance"]
            )
            values = [words[key] for key in grid] if holds_words else grid
            found.append(Effect(name, values, self._along(column, grid) - base, deviation))
        return found

    def _along(self, column: int, values: Floats) -> Floats:
        """Return the average answer at each of a column's `values`."""
        rows = np.tile(self._background(_BACKGROUND), (len(values), 1))
        rows[:, column] = np.repeat(values, _BACKGROUND)
        return np.asarray(self.far_answer(rows).reshape(len(values), _BACKGROUND).mean(axis=1))

    def _background(self, count: int) -> Floats:
        """Return rows whose columns are spread evenly over their quantiles, alone and in pairs."""
        from scipy.stats import qmc  # The import takes half a second.

        if count not in self._backgrounds:
            ordered = np.sort(self._rows[:: max(1, len(self._rows) // _SAMPLED_ROWS)], axis=0)
            shares = qmc.Sobol(ordered.shape[1], seed=0).random(count)
            # The sequence's first dimensions are the most even, so the leading features get them.
            others = np.setdiff1d(np.arange(ordered.shape[1]), self._columns)
            shares = shares[:, np.argsort([*self._columns, *others])]
            rows = np.take_along_axis(ordered, (shares * len(ordered)).astype(np.int64), axis=0)
            rows[:, -N_TRAILING:] = np.nan
            self._backgrounds[count] = np.ascontiguousarray(rows)
        return self._backgrounds[count]

    def _leading_columns(self) -> list[int]:
        model = self._model
        influence = np.full(len(model.schema.columns), -1.0)
        influence[model.running.effects.word_columns] = 0
        influence[list(cores_of(model.running.bases))] = np.mean(
            [train.influence[EFFECT] for train in model.running.trains], axis=0
        )
        if (fitted := model.lasting.fitted) is not None:
            gains = fitted.tree_gains / fitted.predictor.gain**2
            places = model.lasting_columns()[fitted.sources]
            gains[list(cores_of(fitted.bases))] += fitted.predictor.first.influence[EFFECT]
            np.add.at(influence, places[places >= 0], gains[places >= 0])
        return [
            int(j)
            for j in np.argsort(-influence, kind="stable")[:_MOST_FEATURES]
            if influence[j] >= 0
        ]

    def _named(
        self, base: float, alone: dict[int, float], pairs: dict[tuple[int, int], float]
    ) -> Terms:
        names = [column.name for column in self._model.schema.columns]
        features: dict[str, float] = {}
        for column, term in alone.items():  # A column of both numbers and words stands twice.
            features[names[column]] = features.get(names[column], 0.0) + term
        named_pairs = [(names[i], names[j], term) for (i, j), term in pairs.items()]
        return Terms(
            base,
            sorted(features.items(), key=lambda item: -abs(item[1])),
            sorted(named_pairs, key=lambda item: -abs(item[2])),
        )


def importance(model: GridModel) -> dict[str, Any]:
    """Return the share of the far answer's variance that each leading feature and pair explains."""
    features: dict[str, float] = defaultdict(float)
    pairs: dict[tuple[str, str], float] = defaultdict(float)
    labels = range(min(len(model.running.trains), _MOST_CLASSES) if model.n_rows else 0)
    by_class = [Explainer(model, label).variance_terms() for label in labels]
    whole = sum(terms.base for terms in by_class) or 1.0
    for terms in by_class:
        for name, term in terms.features:
            features[name] += term / whole
        for first, second, term in terms.pairs:
            pairs[first, second] += term / whole
    leading = sorted(pairs, key=lambda pair: -pairs[pair])[:_MOST_PAIRS]
    return {
        "features": dict(sorted(features.items(), key=lambda item: -item[1])),
        "interactions": [[*pair, pairs[pair]] for pair in leading],
    }


def _with(rows: Floats, columns: tuple[int, ...], others: Floats) -> Floats:
    rows = rows.copy()
    rows[:, list(columns)] = others[..., list(columns)]
    return rows
