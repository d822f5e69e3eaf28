"""The targets that are possible: other rows are refused, and no answer lies outside."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple, Self

import numpy as np

from tnkf_stream.errors import InputError
from tnkf_stream.estimators.base import Task
from tnkf_stream.estimators.forecast import NumberForecast
from tnkf_stream.training.loop.asking import read_number
from tnkf_stream.training.models.answers import Answer, quantiles_of
from tnkf_stream.training.plan.roles import Examples
from tnkf_stream.training.plan.settings import Settings

OUT_OF_RANGE = "the target is outside --target-range"


class TargetRange(NamedTuple):
    """Both ends are possible targets."""

    low: float = -math.inf
    high: float = math.inf

    @classmethod
    def parse(cls, text: str) -> Self:
        """Read LOW,HIGH. An end that is left out is open.

        >>> TargetRange.parse("0,")
        TargetRange(low=0.0, high=inf)
        """
        low, comma, high = (part.strip() for part in text.partition(","))
        found = cls(read_number(low or "-inf"), read_number(high or "inf"))
        if not (comma and found.low < found.high):
            raise InputError(
                f"--target-range must be LOW,HIGH with LOW below HIGH, as in 0,1, not {text!r:.40}"
            )
        return found

    def narrow(self, examples: Examples) -> Examples:
        """Move the rows with impossible targets among the unusable."""
        targets = examples.targets
        if self == ANY_TARGET or not isinstance(targets, np.ndarray):
            return examples
        outside = (targets < self.low) | (targets > self.high)
        if not outside.any():
            return examples
        ends = f"{self.low:.15g},{self.high:.15g}"
        refused = zip(examples.places[outside].tolist(), targets[outside].tolist(), strict=True)
        reasons = {row: f"{OUT_OF_RANGE} {ends}: it is {target:.15g}" for row, target in refused}
        kept = np.flatnonzero(~outside)
        keys = None if examples.keys is None else examples.keys.take(kept)
        return replace(
            examples,
            table=examples.table.take(kept),
            targets=targets[kept],
            keys=keys,
            places=examples.places[kept],
            unusable=examples.unusable | reasons,
        )

    def bound(self, answer: Answer) -> Answer:
        forecast = answer.forecast
        if self == ANY_TARGET or not isinstance(forecast, NumberForecast):
            return answer
        # No distribution within the range is wider than one with half its weight at each end.
        half = self.high / 2 - self.low / 2
        own = forecast.model_variance
        bounded = replace(
            forecast,
            mean=forecast.mean.clip(*self),
            variance=np.minimum(forecast.variance, half * half),
            quantiles=quantiles_of(forecast).clip(*self),
            model_variance=None if own is None else np.minimum(own, half * half),
        )
        return replace(answer, forecast=bounded, limits=self)


ANY_TARGET = TargetRange()


def settings_for_range(settings: Settings, text: str | None, task: Task | None = None) -> Settings:
    """Return the settings for a target with that range, which is a quantity. `task` is a plan's."""
    if text is None or TargetRange.parse(text) == ANY_TARGET:
        return settings
    if settings.solver == "dual":
        raise InputError("--target-range applies only to --solver grid")
    if (task or settings.task) == "classification":
        raise InputError("--target-range needs a regression model, and this one has classes")
    return settings.model_copy(update={"task": "regression"})
