"""Finds the feature that tells the time, and how many rows pass in a unit of it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import pairwise
from statistics import median

_MARKS = 33
_LEAST_STEPS = 3
# A few rows may come out of order, and a file may start over for each of its sites.
_FORWARD_SHARE = 0.8
# The clock in use keeps its place, unless another is steadier by this share.
_LOYALTY = 0.1


@dataclass
class Clock:
    """`name` is the feature that advances, if one does, and `pace` the rows in a unit of it.

    The `likeliest` feature may not have shown that yet. `marks` holds, for each candidate, the
    latest pairs of a row's number and its time.

    >>> clock = Clock()
    >>> for row in range(0, 160, 32):
    ...     clock.note(row, {"born": -float(row), "sold": 60.0 * row})
    >>> clock.name, round(1 / clock.pace)
    ('sold', 60)
    """

    name: str | None = None
    pace: float = 0.0
    likeliest: str | None = None
    marks: dict[str, list[list[float]]] = field(default_factory=dict)

    def note(self, number: int, times: Mapping[str, float]) -> None:
        """Take in the candidates' times at one row."""
        moved = False
        for name, time in sorted(times.items()):
            if math.isfinite(time) and (name in self.marks or len(self.marks) < _MARKS):
                marks = self.marks.setdefault(name, [])
                if not marks or marks[-1][1] != time:
                    marks[:] = [*marks[1 - _MARKS :], [float(number), time]]
                    moved = True
        if moved:
            scores = {name: _advance(marks) for name, marks in sorted(self.marks.items())}
            best = max(
                scores, key=lambda name: scores[name][0] + _LOYALTY * (name == self.likeliest)
            )
            share, pace = scores[best]
            self.likeliest = best
            self.name, self.pace = (best, pace) if share >= _FORWARD_SHARE else (None, 0.0)


def _advance(marks: list[list[float]]) -> tuple[float, float]:
    """Return the share of the steps that go forward, and their median pace."""
    paces = [(row - before) / (time - then) for (before, then), (row, time) in pairwise(marks)]
    forward = [pace for pace in paces if 0 < pace < math.inf]
    return (
        (len(forward) / len(paces), median(forward)) if len(forward) >= _LEAST_STEPS else (0.0, 0.0)
    )
