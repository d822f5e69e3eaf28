"""What a model says of a batch of rows."""

from bisect import bisect_left
from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from numbers import Real
from statistics import NormalDist

import numpy as np

from tnkf_stream.arrays import Floats, Ints
from tnkf_stream.errors import InputError
from tnkf_stream.grid.settings import LEVELS as LEVELS

_SCORES = [NormalDist().inv_cdf(level) for level in LEVELS]


@dataclass(frozen=True)
class NumberForecast:
    """A distribution for each row. `mean` and `variance`, with the noise in it, have shape (rows,).

    `quantiles` (rows, len(LEVELS)) gives its shape, which is otherwise Gaussian. `model_variance`
    (rows,) is the part that more rows would take away, where the solver tells it.
    """

    mean: Floats
    variance: Floats
    quantiles: Floats | None = None
    model_variance: Floats | None = None

    def quantile(self, level: float) -> Floats:
        """Return what each target stays below with this probability.

        Between and beyond the known levels, quantiles are linear in the Gaussian's.
        """
        if isinstance(level, bool) or not isinstance(level, Real) or not 0 < level < 1:
            raise InputError(f"a quantile's level must lie between 0 and 1, not {level!r}")
        score = NormalDist().inv_cdf(level)
        if self.quantiles is None:
            return np.asarray(self.mean + score * np.sqrt(self.variance))
        at = bisect_left(_SCORES, score, 1, len(LEVELS) - 1)
        low, high = self.quantiles[:, at - 1], self.quantiles[:, at]
        share = (score - _SCORES[at - 1]) / (_SCORES[at] - _SCORES[at - 1])
        found = low + round(share, 9) * (high - low)
        return np.where(low >= 0, np.maximum(found, 0.0), found)

    def interval(self, level: float = 0.95) -> tuple[Floats, Floats]:
        """Return the lower and upper ends of the central interval that holds `level`.

        >>> lower, upper = NumberForecast(np.array([1.0]), np.array([4.0])).interval(0.95)
        >>> lower.round(2), upper.round(2)
        (array([-2.92]), array([4.92]))
        """
        if not 0 < level < 1:
            raise InputError(f"level must lie between 0 and 1, not {level}")
        return self.quantile(0.5 - level / 2), self.quantile(0.5 + level / 2)

    def columns(
        self, level: float = 0.95, quantiles: Iterable[float] = (), model_variance: bool = False
    ) -> dict[str, Floats]:
        """Return the columns that users get, of which the last two kinds come only on request.

        >>> list(NumberForecast(np.zeros(1), np.ones(1)).columns(quantiles=[0.1]))
        ['prediction', 'variance', 'lower', 'upper', 'quantile_0.1']
        """
        lower, upper = self.interval(level)
        columns = {
            "prediction": self.mean,
            "variance": self.variance,
            "lower": lower,
            "upper": upper,
        }
        if not isinstance(quantiles, Iterable):
            raise InputError(f"quantiles must be a list of levels, not {quantiles!r}")
        columns |= {f"quantile_{each}": self.quantile(each) for each in quantiles}
        if model_variance:
            if self.model_variance is None:
                raise InputError("the dual solver does not give the model's variance by itself")
            columns["model_variance"] = self.model_variance
        return columns


@dataclass(frozen=True)
class ClassForecast:
    """Scores for each row and class.

    `probability`, `margin` and `variance` (the margin's) have shape (rows, len(labels)). A class
    that the model had not yet seen at a row has probability 0 there. `best` has shape (rows,)
    and indexes `labels`; it is −1 where the model knew no class.
    """

    labels: tuple[Hashable, ...]
    best: Ints
    probability: Floats
    margin: Floats
    variance: Floats

    def predicted(self) -> list[Hashable]:
        """Return each row's label, or None where the model knew no class."""
        return [self.labels[index] if index >= 0 else None for index in self.best.tolist()]


Forecast = NumberForecast | ClassForecast
