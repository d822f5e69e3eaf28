"""Series and panels, forecast from their own past and held against the simplest rival."""

import copy
import pickle
import warnings

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from river import datasets, evaluate, metrics, time_series

from tests.grid.streams import rms
from tnkf_stream import TNKFError, TNKFForecaster, TNKFRegressor


def noise(count, size=2.0, seed=0):
    return np.random.default_rng(seed).normal(0, size, count)


def days(count, start="2021-01-01", freq="D", **more):
    return pd.date_range(start, periods=count, freq=freq, **more)


def trained(times, y, **settings):
    model = TNKFRegressor(**settings)
    model.learn_many(pd.DataFrame({"at": times}), y)
    return model


def held_back(times, y, ahead, **settings):
    """Return the errors of a forecast of the last rows, and the share that its interval covers."""
    found = trained(times[:-ahead], y[:-ahead], **settings).forecast(ahead).to_pandas()
    assert list(found["at"]) == list(times[-ahead:])
    later = np.asarray(y[-ahead:])
    return found.prediction.to_numpy() - later, np.mean(
        (found.lower <= later) & (later <= found.upper)
    )


def shops(n_shops=12, n_days=214, seed=1):
    rng, times = np.random.default_rng(seed), days(n_days)
    y = 100 + rng.normal(size=(n_shops, n_days)).cumsum(axis=1) + 10 * (times.day_of_week >= 5)
    y = (y + rng.normal(size=y.shape)) * np.logspace(-1, 3, n_shops)[:, None]
    names = np.repeat([f"s{shop}" for shop in range(n_shops)], n_days)
    return pd.DataFrame({"shop": names, "day": np.tile(times, n_shops), "sold": y.ravel()})


@pytest.fixture(scope="module")
def panel():
    rows, model = shops().sort_values("day", kind="stable"), TNKFRegressor()
    model.learn_many(rows[["shop", "day"]], rows.sold)
    return model


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("count", [200, 380, 670])
def test_a_trend_goes_on_also_when_the_year_turns(count, seed):
    y = 100 + 0.2 * np.arange(count) + noise(count, seed=seed)
    errors, coverage = held_back(days(count), y, 30)
    assert rms(errors) < rms(np.resize(y[-37:-30], 30) - y[-30:])
    assert coverage >= 0.8


def test_a_line_against_a_counter_goes_on():
    model = TNKFRegressor(time="t")
    model.learn_many(pd.DataFrame({"t": np.arange(1000)}), np.arange(1000) + noise(1000, 1))
    answer = model.predict_dist_one({"t": 1500})
    assert abs(answer.mu - 1500) < min(50, 3 * answer.sigma)
    assert model.forecast(2)["t"].to_pylist() == [1000, 1001]


@pytest.mark.parametrize("shift", [25, 50])
def test_a_level_that_has_held_stays(shift):
    times = days(942)
    y = 100 + shift * (np.arange(942) >= 750) + 10 * (times.day_of_week >= 5) + noise(942)
    assert rms(held_back(times, y, 42)[0]) < 3


def test_a_dip_of_one_year_does_not_return():
    times = pd.date_range("2018-01-01", "2021-05-31")
    dip = (times >= "2020-03-15") & (times < "2020-07-01")
    assert rms(held_back(times, 100 - 20 * dip + noise(len(times)), 92)[0]) < 3


@pytest.mark.parametrize("date", ["first", "last", "fixed"])
def test_a_date_that_always_stands_out_is_forecast(date):
    times = days(1580)
    is_peak = {
        "first": times.is_month_start,
        "last": times.is_month_end,
        "fixed": times.strftime("%m-%d") == "02-14",
    }[date]
    errors, _ = held_back(times, 100 + 50 * is_peak + noise(1580), 120)
    assert rms(errors[is_peak[-120:]]) < 15
    assert rms(errors[~is_peak[-120:]]) < 3.5


def test_holidays_are_known_in_advance():
    holidays = pytest.importorskip("holidays")
    times, closed = days(1260), holidays.country_holidays("GB", subdiv="ENG")
    is_holiday = np.array([time in closed for time in times])
    errors, _ = held_back(times, 100 - 40 * is_holiday + noise(1260), 100, holidays="gb-eng")
    assert rms(errors[is_holiday[-100:]]) < 12
    with pytest.raises(TNKFError, match="no holidays for 'XX'"):
        TNKFRegressor(holidays="XX")


@pytest.mark.parametrize(("weekend", "most"), [(0, 0.95), (10, 0.5)])
def test_missing_days_are_filled_from_both_sides(weekend, most):
    y = 100 + noise(600).cumsum() + weekend * (np.arange(600) % 7 > 4)
    is_known = np.arange(600) % 20 > 3
    is_known[:4] = True
    model, times = trained(days(600)[is_known], y[is_known]), days(600)[~is_known]
    filled = model.predict_many(pd.DataFrame({"at": times})).to_numpy()
    carried = pd.Series(np.where(is_known, y, np.nan)).ffill().to_numpy()
    assert rms(filled - y[~is_known]) < most * rms((carried - y)[~is_known])


@pytest.mark.parametrize(
    ("freq", "period", "step"),
    [
        ("MS", 12, "1 month"),
        ("ME", 12, "1 month"),
        ("QE", 4, "3 months"),
        ("B", 7, "1 day"),
        ("h", 24, "1 hour"),
        ("min", 15, "1 minute"),
    ],
)
def test_the_step_and_the_period_are_found(freq, period, step):
    count, cycle = 12 * period + 40, 5 if freq == "B" else period
    y = 50 + np.resize(noise(cycle, 10, seed=1), count) + noise(count, 1)
    facts = trained(days(count, freq=freq), y)._describe()
    assert (facts["time"], facts["step"], facts["series"]) == ("at", step, None)
    assert period in facts["periods"]
    assert rms(held_back(days(count, freq=freq), y, period)[0]) < 2


@pytest.mark.parametrize("freq", ["h", "D"])
def test_summer_time_moves_no_cycle(freq):
    times = pd.date_range(end="2021-03-30", periods=900, freq=freq, tz="Europe/Oslo")
    y = 50 + 20 * np.asarray(times.hour == 8) + 9 * (times.day_of_week == 2) + noise(900, 1)
    assert rms(held_back(times, y, 72)[0]) < 2


@pytest.mark.parametrize("fault", ["late", "repeated", "jittered", "future typo", "spike"])
def test_untidy_rows_cost_little(fault):
    times, order = days(700, freq="h").to_numpy(), np.arange(676)
    y = 50 + 0.05 * np.arange(700) + 10 * np.sin(np.arange(700) * np.pi / 12) + noise(700, 1)
    when, seen = times.copy(), y.copy()
    if fault == "late":
        order[10:-9:9], order[12:-7:9] = order[12:-7:9].copy(), order[10:-9:9].copy()
    elif fault == "repeated":
        order = np.repeat(order, 3)
    elif fault == "jittered":
        when += noise(700, 200).astype("m8[s]")
    elif fault == "future typo":
        when[300] += np.timedelta64(36_500, "D")
    else:
        seen[640] = 1e12
    model = trained(when[order], seen[order] + (fault == "repeated") * noise(len(order), 1, seed=2))
    errors = model.predict_many(pd.DataFrame({"at": times[676:]})) - y[676:]
    assert rms(errors) < (3.5 if fault == "spike" else 2.5)


@pytest.mark.parametrize("by", ["day", "shop"])
def test_a_panel_of_all_sizes_may_come_in_either_order(by):
    rows = shops().sort_values(by, kind="stable")
    is_past, model = rows.day < days(214)[200], TNKFRegressor()
    model.learn_many(rows[is_past][["shop", "day"]], rows[is_past].sold)
    assert model._describe()["series"] == "shop"
    found = model.forecast(14).to_pandas().merge(rows, on=["shop", "day"])
    week = rows[is_past].groupby("shop").tail(7).assign(weekday=lambda own: own.day.dt.day_of_week)
    naive = found.assign(weekday=found.day.dt.day_of_week).merge(week, on=["shop", "weekday"])
    assert len(found) == len(naive) == 12 * 14
    assert rms(found.prediction / found.sold - 1) < rms(naive.sold_y / naive.sold_x - 1)
    assert np.mean((found.lower <= found.sold) & (found.sold <= found.upper)) > 0.88
    assert ((found.upper - found.lower) / found.sold).max() < 0.5


def test_a_new_series_soon_gets_a_sensible_answer_and_a_wide_interval(panel):
    model = copy.deepcopy(panel)
    for day, sold in zip(days(3, "2021-07-31"), (7.0, 7.4, 6.8), strict=True):
        model.learn_one({"shop": "new", "day": day}, sold)
    new, old = (model.forecast(1, series=name).to_pylist()[0] for name in ("new", "s0"))
    assert new["lower"] < 7 < new["upper"]
    assert new["prediction"] == pytest.approx(7, rel=0.15)
    assert new["variance"] / 7**2 > old["variance"] / old["prediction"] ** 2


def test_a_forecast_is_what_predict_gives_for_those_rows(panel):
    found = panel.forecast(3, series=["s3", "s1"], level=0.8, quantiles=[0.5])
    assert found["shop"].to_pylist() == ["s1"] * 3 + ["s3"] * 3
    same = panel.predict_dist_many(found.select(["shop", "day"]), level=0.8, quantiles=[0.5])
    assert found.drop_columns(["shop", "day"]) == same
    with pytest.raises(TNKFError, match="no series 's99'"):
        panel.forecast(3, series="s99")
    with pytest.raises(TNKFError, match="steps"):
        panel.forecast(0)


def test_two_columns_of_numbers_can_name_the_series():
    rows = shops(6, 60).sort_values("day", kind="stable")
    number = rows.pop("shop").str[1:].astype(int)
    rows, model = rows.assign(store=number // 3, item=number % 3), TNKFRegressor()
    model.learn_many(rows[["store", "item", "day"]], rows.sold)
    (found,) = model.forecast(1, series="2/1").to_pylist()
    assert (found["store"], found["item"]) == (1, 2)
    assert found["prediction"] == pytest.approx(rows.sold[number == 5].iloc[-1], rel=0.15)


def test_inputs_that_are_known_in_advance_count(caplog):
    price = np.random.default_rng(0).uniform(1, 3, 1524)
    rows, y = (
        pd.DataFrame({"at": days(1524, freq="h"), "price": price}),
        90 - 20 * price + noise(1524),
    )
    model = TNKFRegressor()
    model.learn_many(rows[:1500], y[:1500])
    told = model.forecast(24, rows[1500:][::-1])
    assert "not given" not in caplog.text
    assert rms(told.prediction - y[1500:]) < 3
    blind = model.forecast(24).to_pandas()
    assert "not given 'price'" in caplog.text
    assert np.mean((blind.lower <= y[1500:]) & (y[1500:] <= blind.upper)) > 0.85


def test_a_mostly_zero_series_is_forecast_by_its_mean():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(
        {"item": np.tile(np.arange(40), 300).astype(str), "at": days(300).repeat(40)}
    )
    y = (rng.random(12_000) < 0.1) * rng.gamma(4, 1, 12_000) * np.tile(np.logspace(0, 2, 40), 300)
    model = TNKFRegressor(series="item")
    model.learn_many(rows, y)
    means = np.reshape(model.forecast(7)["prediction"], (40, 7)).mean(axis=1)
    ratios = means / (0.4 * np.logspace(0, 2, 40))
    assert ratios.mean() == pytest.approx(1, abs=0.3)
    assert ratios.max() < 4


@pytest.mark.parametrize("by", ["day", "shop"])
def test_batches_single_rows_and_snapshots_give_the_same_panel(by):
    rows = shops(5, 150).sort_values(by, kind="stable")
    x, whole, parted = rows[["shop", "day"]].to_dict("records"), TNKFRegressor(), TNKFRegressor()
    whole.learn_many(x, rows.sold)
    for number, (row, sold) in enumerate(zip(x, rows.sold, strict=True)):
        parted.predict_dist_one(row)
        parted.learn_one(row, sold)
        parted = pickle.loads(pickle.dumps(parted)) if number % 97 == 0 else parted
    np.testing.assert_equal(parted.__getstate__(), whole.__getstate__())


def test_the_budget_bounds_the_series(caplog):
    model, names = TNKFRegressor(budget_mb=1, series="id"), np.arange(6000).repeat(3)
    model.learn_many(pa.table({"id": names, "at": np.tile(days(3), 6000)}), names + 0.5)
    assert 500 < model._describe()["n_series"] < 2000
    assert model._model.history.n_bytes < 2**19
    assert "more series than its budget" in caplog.text
    assert model.forecast(1, series=5999)["prediction"][0].as_py() == pytest.approx(
        5999.5, rel=0.02
    )


@pytest.mark.parametrize("order", ["sorted", "cyclic", "second pass"])
def test_without_a_time_an_input_that_follows_the_order_is_believed(order):
    drawn = np.random.default_rng(0).uniform(0, 6, 150)
    x = {"sorted": np.sort(drawn), "cyclic": np.arange(150) % 12 / 2, "second pass": drawn}[order]
    x, model = np.tile(x, 5 if order == "second pass" else 1)[:, None], TNKFRegressor()
    model.learn_many(x, np.sin(x[:, 0]) + noise(len(x), 0.02))
    assert rms(model.predict_many(x) - np.sin(x[:, 0])) < 0.1


def test_a_table_without_order_keeps_no_history():
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"at": rng.permutation(days(1100)), "x": rng.normal(size=1100)})
    for columns in (["at", "x"], ["x"]):
        model = TNKFRegressor()
        model.learn_many(rows[columns], rows.x + noise(1100))
        assert model._model.history.rings is None
        with pytest.raises(TNKFError, match="no order"):
            model.forecast(1)


@pytest.mark.parametrize(
    ("settings", "step", "message"),
    [
        ({"time": "when"}, 1, "time='when' is no feature"),
        ({"series": "shop"}, 1, "series='shop' is no feature"),
        ({}, -1, "'at' runs backwards"),
    ],
)
def test_a_wrong_name_or_order_is_said_once_and_costs_no_row(settings, step, message):
    with pytest.warns(UserWarning, match=message) as said:
        trained(days(100)[::step], noise(100), **settings)
    assert len(said) == 1
    model = TNKFRegressor(**settings)
    with warnings.catch_warnings(action="error"), pytest.raises(UserWarning):
        model.learn_many(pd.DataFrame({"at": days(100)[::step]}), noise(100))
    assert model.n_rows == 100


def test_the_forecaster_beats_holt_winters_in_rivers_evaluation():
    peer = time_series.HoltWinters(0.3, 0.1, 0.6, seasonality=12, multiplicative=True)
    passengers, errors = datasets.AirlinePassengers(), []
    for model in (TNKFForecaster(), peer):
        errors.append(np.mean(evaluate.evaluate(passengers, model, metrics.MAE(), 12).get()))
    assert errors[0] < errors[1]
    with pytest.deprecated_call():
        older = time_series.evaluate(passengers, TNKFForecaster(), metrics.MAE(), 12)
    assert np.mean(older.get()) == errors[0]


def test_the_forecaster_counts_rows_where_there_is_no_time():
    model, y = TNKFForecaster(), 20 + np.resize(noise(9, 5, seed=1), 309) + noise(309, 0.5)
    assert model.forecast(2) == [0, 0]
    for value in y[:300]:
        model.learn_one(value)
    assert rms(model.forecast(9) - y[300:]) < 1
    assert model.regressor.forecast(9)["prediction"].to_pylist() == model.forecast(9)
    assert model.clone().regressor.n_rows == 0
