"""From the columns of a table to points that a kernel can compare."""

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, field, replace

import numpy as np

from tnkf_stream.arrays import Floats, Ints, State
from tnkf_stream.errors import InputError
from tnkf_stream.features.kinds import column_kinds
from tnkf_stream.features.table import Table, as_categories
from tnkf_stream.features.values import with_dates_as_words

MAX_LEVELS = 100
MAX_WIDTH = 8192
# Keeps squares, and powers of them, finite.
MAX_COORDINATE = 1e30


@dataclass(frozen=True)
class PointEncoder:
    """Numbers first, then one-hot levels; each coordinate is `(value − offset) · factor`.

    A missing number takes the anchors' mean (`fills`), and a missing or rare word sets no level.
    Moments are read in the `zones` of the first anchors.

    >>> table = Table.from_rows([{"a": 1, "b": "x"}, {"a": 3}])
    >>> PointEncoder.fit(table, scale=True, categorical=()).encode(table)
    array([[-1.,  1.],
           [ 1.,  0.]])
    """

    numbers: list[str]
    levels: dict[str, list[str]]
    coded: list[str]
    fills: Floats
    offsets: Floats
    factors: Floats
    zones: dict[str, str] = field(default_factory=dict)

    @classmethod
    def fit(cls, table: Table, *, scale: bool, categorical: Collection[str]) -> "PointEncoder":
        coded = sorted(categorical)
        zones = table.first_zones()
        table = as_categories(table, coded).in_zones(zones)
        numbers = sorted(name for name, cells in table.numbers.items() if not np.isnan(cells).all())
        levels = {name: _common(table.words[name].tolist()) for name in sorted(table.words)}
        levels = {name: words for name, words in levels.items() if words}
        width = len(numbers) + sum(map(len, levels.values()))
        if width == 0:
            raise InputError("the anchors have no features")
        if width > MAX_WIDTH:
            raise InputError(
                f"the anchors have {width} features and levels; {MAX_WIDTH} is the most"
            )
        fills, offsets, factors = np.zeros(len(numbers)), np.zeros(width), np.ones(width)
        for index, name in enumerate(numbers):
            cells = table.numbers[name]
            cells = cells[~np.isnan(cells)]
            unit = max(float(np.abs(cells).max()), 1e-290)
            fills[index], deviation = (cells / unit).mean() * unit, (cells / unit).std() * unit
            if scale:
                offsets[index] = fills[index]
                factors[index] = 1 / deviation if deviation > 1e-14 * unit else 0.0
            elif unit > MAX_COORDINATE:
                raise InputError(f"feature {name!r} reaches {unit:.3g}, too large to go unscaled")
        return cls(numbers, levels, coded, fills, offsets, factors, zones)

    def encode(self, table: Table) -> Floats:
        """Return an array of shape (rows, width)."""
        if table.texts:
            table = table.keep_as_written(with_dates_as_words(self.levels))
        table = as_categories(table, self.coded).in_zones(self.zones)
        points = np.zeros((table.n_rows, len(self.factors)))
        for index, (name, fill) in enumerate(zip(self.numbers, self.fills, strict=True)):
            cells = table.numbers.get(name)
            points[:, index] = fill if cells is None else np.where(np.isnan(cells), fill, cells)
        first = len(self.numbers)
        for name, words in self.levels.items():
            if name in table.words:
                places = {word: first + index for index, word in enumerate(words)}
                found = np.array([places.get(word, -1) for word in table.words[name]], dtype=int)
                points[found >= 0, found[found >= 0]] = 1.0
            first += len(words)
        with np.errstate(over="ignore"):
            points -= self.offsets
            points[:, self.factors == 0] = 0.0
            points *= self.factors
        points += 0.0  # Anchors are looked up by their bytes, and −0 must read as 0.
        return np.clip(points, -MAX_COORDINATE, MAX_COORDINATE, out=points)

    def features(self) -> Ints:
        """Return for each coordinate the index of the feature that it comes from."""
        sizes = [1] * len(self.numbers) + [len(words) for words in self.levels.values()]
        return np.repeat(np.arange(len(sizes)), sizes)

    def weighted(self, weights: Floats) -> "PointEncoder":
        return replace(self, factors=self.factors * weights)

    def columns(self) -> dict[str, str]:
        return column_kinds(self.numbers, self.levels)

    def state(self) -> State:
        return {
            "numbers": list(self.numbers),
            "levels": [[name, list(words)] for name, words in self.levels.items()],
            "coded": list(self.coded),
            "zones": dict(self.zones),
            "fills": self.fills.copy(),
            "offsets": self.offsets.copy(),
            "factors": self.factors.copy(),
        }

    @classmethod
    def from_state(cls, state: State) -> "PointEncoder":
        fields: State = state | {"levels": dict(state["levels"])}
        return cls(**fields)


def _common(words: list[str | None]) -> list[str]:
    counts = Counter(word for word in words if word is not None)
    return sorted(sorted(counts, key=lambda word: (-counts[word], word))[:MAX_LEVELS])
