"""Forecast a year of airline passengers, and draw it: python examples/forecast_picture.py [PATH]"""

import sys

import numpy as np
from matplotlib.figure import Figure
from river import datasets

from tnkf_stream import TNKFRegressor

STEPS, SHOWN = 12, 72

rows, passengers = map(list, zip(*datasets.AirlinePassengers(), strict=True))
months, later = [row["month"] for row in rows], np.array(passengers[-STEPS:])

model = TNKFRegressor()
model.learn_many(rows[:-STEPS], passengers[:-STEPS])
forecast = model.forecast(STEPS).to_pydict()

for name, guess in {"forecast": forecast["prediction"], "last year": passengers[-24:-12]}.items():
    print(f"{name}: mean error {np.abs(later - guess).mean():.1f}")

figure = Figure(figsize=(10, 3.4), dpi=130, layout="constrained")
axes, future = figure.subplots(), months[-STEPS:]
axes.plot(months[-SHOWN:-STEPS], passengers[-SHOWN:-STEPS], color="0.2", lw=1.2, label="learned")
axes.plot(future, forecast["prediction"], color="#1f5fa8", label="forecast")
ends = forecast["lower"], forecast["upper"]
axes.fill_between(future, *ends, color="#b9d2ee", lw=0, label="95% interval")
axes.plot(future, later, "o", color="#d1492e", markersize=3.5, label="what happened")
axes.set_ylabel("airline passengers, thousands")
axes.spines[["top", "right"]].set_visible(False)
axes.legend(loc="upper left", ncols=4, frameon=False)
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "forecast.png")
