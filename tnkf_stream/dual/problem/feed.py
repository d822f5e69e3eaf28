"""Which anchor a row is, and which anchors have been learned."""

import copy
from collections import defaultdict

import numpy as np

from tnkf_stream.arrays import Floats, Ints
from tnkf_stream.errors import InputError


class AnchorFeed:
    """Matches rows to anchors by their point and their answer: the target, or the class's index.

    `feed` (N,) lists the anchors in the order that suits the filter, and `visits` (N,) counts how
    often each was learned. Equal anchors take turns, in the order of the feed.
    """

    def __init__(self, points: Floats, answers: Floats, feed: Ints, visits: Ints) -> None:
        self.points, self.answers, self.feed, self.visits = points, answers, feed, visits
        self._by_row: dict[tuple[bytes, float], list[int]] = {}
        self._next_turn = 0
        self._advance()

    def find(self, points: Floats, answers: Floats) -> Ints:
        """Return the anchor of each row, or raise InputError."""
        expected = self.upcoming(len(points))
        if np.array_equal(self.answers[expected], answers) and np.array_equal(
            self.points[expected], points
        ):
            return expected
        by_row = self._index()
        taken: dict[int, int] = defaultdict(int)
        found = []
        for place, (point, answer) in enumerate(zip(points, answers.tolist(), strict=True)):
            equals = by_row.get((point.tobytes(), answer))
            if equals is None:
                which = f"row {place}" if len(points) > 1 else "this row"
                raise InputError(
                    f"{which} is not one of the anchors, with its target; a dual model learns only "
                    "those, so start a new model on all the rows, or use the streaming learner"
                )
            found.append(min(equals, key=lambda anchor: self.visits[anchor] + taken[anchor]))
            taken[found[-1]] += 1
        return np.array(found, dtype=np.int64)

    def upcoming(self, count: int) -> Ints:
        """Return up to `count` unlearned anchors, in the order of the feed."""
        anchors = self.feed[self._next_turn : self._next_turn + count]
        return np.compress(self.visits[anchors] == 0, anchors)

    def mark(self, anchors: Ints) -> None:
        np.add.at(self.visits, anchors, 1)
        self._advance()

    def copy(self) -> "AnchorFeed":
        twin = copy.copy(self)
        twin.visits = self.visits.copy()
        return twin

    def _advance(self) -> None:
        length = 2
        while (ahead := self.visits[self.feed[self._next_turn : self._next_turn + length]]).size:
            if not ahead.all():
                self._next_turn += int(ahead.argmin())
                return
            self._next_turn, length = self._next_turn + len(ahead), 2 * length

    def _index(self) -> dict[tuple[bytes, float], list[int]]:
        if not self._by_row:
            by_row = defaultdict(list)
            for anchor in self.feed.tolist():
                by_row[self.points[anchor].tobytes(), float(self.answers[anchor])].append(anchor)
            self._by_row = dict(by_row)
        return self._by_row
