"""The history's kernels, each against a plain computation."""

import datetime as dt

import numpy as np
import pytest

from tnkf_stream.compiling import compiled
from tnkf_stream.grid.history.timeline import DAY, Timeline, calendar_lag, first_day, month_of
from tnkf_stream.grid.kernels.ridge import gather, new_ridges, refit


@compiled
def solve_all(ridges, terms, targets, weights, prior):
    for row in range(len(targets)):
        gather(ridges, 0, terms[row], targets[row], weights[row])
    refit(ridges, 0, prior, 3.0, 1.0, np.empty((len(prior) + 1, len(prior))))


@pytest.mark.parametrize("seed", range(4))
def test_a_ridge_equals_weighted_least_squares_around_its_prior(seed):
    rng = np.random.default_rng(seed)
    size = int(rng.integers(1, 40))
    terms, prior = rng.normal(size=(50, size)), rng.normal(size=size)
    targets, weights, ridges = (
        rng.normal(size=50),
        rng.uniform(size=50),
        new_ridges(1, [0.0] * size),
    )
    solve_all(ridges, terms, targets, weights, prior)
    system = np.vstack([terms * weights[:, None] ** 0.5, 3**0.5 * np.eye(size)])
    exact = np.linalg.lstsq(system, np.append(targets * weights**0.5, 3**0.5 * prior))[0]
    np.testing.assert_allclose(ridges.weights[0], exact, atol=1e-7)


@compiled
def months_and_starts(days):
    return [(month_of(day), first_day(month_of(day))) for day in days]


def test_months_are_numpys():
    days = np.arange(-200_000, 200_000, 7)
    months = days.astype("M8[D]").astype("M8[M]")
    expected = np.column_stack([months.astype(int), months.astype("M8[D]").astype(int)])
    np.testing.assert_array_equal(months_and_starts(days), expected)


@compiled
def lag_of(timeline, step, months):
    return calendar_lag(timeline, step, months)


@pytest.mark.parametrize(
    ("date", "months", "before"),
    [
        ("2024-03-15", 1, "2024-02-15"),
        ("2024-03-31", 1, "2024-02-29"),
        ("2024-02-29", 12, "2023-02-28"),
        ("2024-12-24", 24, "2022-12-24"),
    ],
)
def test_the_same_date_lies_so_many_steps_back(date, months, before):
    timeline = Timeline(DAY / 2, 0.0, False, np.empty(0), np.empty(0, np.int64))
    now, then = (
        (dt.date.fromisoformat(each) - dt.date(1970, 1, 1)).days for each in (date, before)
    )
    assert lag_of(timeline, 2 * now + 1, months) == 2 * (now - then)
