"""Feeds rows to the model, pausing where its structure may have to change.

The pauses fall at row counts alone, so the result does not depend on how rows are batched.
"""

import numpy as np

from tnkf_stream.arrays import Floats
from tnkf_stream.grid.model import Answers, GridModel
from tnkf_stream.grid.settings import TARGET
from tnkf_stream.grid.upkeep import add_class, add_columns, review, rows_until_review


def learn_row(model: GridModel, row: list[float]) -> None:
    """Do what `learn` does, for one row that brings no new column and no new class."""
    due = rows_until_review(model.age) == 1
    model.run_row(row, learns=True, with_variance=True)
    if due:
        review(model)


def learn(model: GridModel, rows: Floats) -> list[Answers]:
    """Learn `rows`, laid out as the window's, and return their answers in parts.

    Classes must be numbered in the order of their first rows.
    """
    add_columns(model)
    parts = []
    while len(rows):
        room = rows_until_review(model.age)
        part = rows[:room]
        if model.settings.classifies and part[:, TARGET].max() >= model.n_classes:
            part = part[: max(1, int(np.argmax(part[:, TARGET] >= model.n_classes)))]
        if model.settings.classifies and part[0, TARGET] >= model.n_classes:
            parts.append(model.predict(part, with_variance=True))
            add_class(model)
            model.absorb(part)
        else:
            parts.append(model.absorb(part))
        if len(part) == room:
            review(model)
        rows = rows[len(part) :]
    return parts
