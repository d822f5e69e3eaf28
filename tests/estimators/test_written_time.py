"""Months as text or periods, learned as dates or kept as categories."""

import numpy as np
import pandas as pd
import pytest

from tnkf_stream import TNKFRegressor

MONTHS = pd.period_range("2008-01", periods=60, freq="M")
SALES = 100 + 10 * np.sin(MONTHS.month.to_numpy() * np.pi / 6)


def answers(column, **settings):
    model, frame = TNKFRegressor(**settings), pd.DataFrame({"month": column})
    model.learn_many(frame[:48], SALES[:48])
    return model.predict_many(frame[48:]).tolist()


@pytest.mark.parametrize("column", [MONTHS, MONTHS.astype(str), MONTHS.strftime("%b-%y")])
def test_months_are_learned_as_their_first_days(column):
    assert answers(column, time="month") == answers(MONTHS.to_timestamp(), time="month")


def test_a_categorical_month_stays_a_category_row_by_row_too():
    rows = [{"month": f"2024-0{1 + n % 3}"} for n in range(60)]
    one, many = TNKFRegressor(categorical=["month"]), TNKFRegressor(categorical=["month"])
    many.learn_many(rows, [n % 3 for n in range(60)])
    for n, row in enumerate(rows):
        one.learn_one(row, n % 3)
    assert one._columns() == many._columns() == {"month": "category"}
    assert one.predict_one(rows[2]) == many.predict_one(rows[2]) == pytest.approx(2, abs=0.3)
