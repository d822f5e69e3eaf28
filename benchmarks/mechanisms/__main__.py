"""Switch off each mechanism in turn, print what that costs, and put the table in the docs."""

import argparse
import json
import math
import multiprocessing
import os
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path
from statistics import geometric_mean
from typing import Any, NamedTuple
from unittest.mock import patch

import numpy as np

from benchmarks import report

Scores = dict[str, dict[str, float]]
WHOLE = "Nothing"


class Switch(NamedTuple):
    """A name in `tnkf_stream.grid`, and the value that turns a mechanism off."""

    job: str
    name: str
    value: Any
    is_compiled: bool = True


SWITCHES = {
    "The target's regime": Switch(
        "Change", "running.model.RunningModel.find_change", lambda _: None, False
    ),
    "Forgetting after a run of large errors": Switch(
        "Change", "filter.forgetting._BURST_GAIN", 0.0
    ),
    "Forgetting under slow drift": Switch("Change", "filter.forgetting._FADES", (1e-6, 1e-6)),
    "Dropping rows that later ones contradict": Switch(
        "Change", "lasting.fit.has_changed", lambda *_: False, False
    ),
    "An early rebuild when a patched model worsens": Switch(
        "Change",
        "running.model.RunningModel.has_doubled",
        property(lambda m: m._stage >= 256 and m._stage & (m._stage - 1) == 0),
        False,
    ),
    "Far bands for a table that drifts": Switch("Change", "stack.bands._DRIFTING", math.inf),
    "The filter's level": Switch("Level", "filter.forgetting._LEVEL_RATES", (1e-7, 1e-7)),
    "Running means of the lasting model's errors": Switch(
        "Level", "stack.recent._RATES", ((0.0,) * 3,) * 2
    ),
    "Those means for each series": Switch("Level", "stack.model.MOST_MEANS", 0, False),
    "The history": Switch("Level", "history.model.History.is_wanted", False, False),
    "Noise that depends on the row": Switch("Interval", "filter.noise._SLOPE_RATE", 0.0),
    "Each band's weights on the variances": Switch("Interval", "stack.blend._FASTEST_RATE", 0.0),
    "The histogram of errors": Switch("Interval", "stack.calibration._PRIOR_BEYOND", 1e12),
    "The factor on the Gaussian's variance": Switch(
        "Interval", "stack.calibration._FACTOR_GAIN", 0
    ),
    "Mirroring errors of one sign": Switch("Interval", "stack.calibration._MOST_BIAS", 0.0),
    "Doubt about the first rows' scale": Switch("Interval", "stack.teaching._YOUNG_ROWS", 0),
    "Widening for late labels": Switch("Interval", "stack.model._MOST_LOG_LATENESS", 0.0, False),
    "A run of copies as one row": Switch("Repeats", "filter.weights._LONGEST_RUN", 1),
    "Choosing bases without copies": Switch(
        "Repeats", "running.model.RunningModel._telling_rows", lambda _, rows: rows.copy(), False
    ),
    "Merging copies before a refit": Switch(
        "Repeats",
        "lasting.preparing._without_copies",
        lambda inputs, _, weights: (np.arange(len(inputs)), weights),
        False,
    ),
    "Separate weights for rows seen before": Switch(
        "Repeats", "running.correction._TWIN_DISTANCE", -1.0
    ),
    "The rule for rare events": Switch("Outliers", "filter.noise._RARE_SHARE", 2.0),
}


def run(mechanism: str, folder: Path | None) -> Scores:
    """This needs a fresh process, since compiled code holds its constants."""
    switch = SWITCHES.get(mechanism)
    with tempfile.TemporaryDirectory() as cache:
        if switch and switch.is_compiled:
            os.environ["NUMBA_CACHE_DIR"] = cache
        from benchmarks.mechanisms.streams import measure

        if switch:
            patch(f"tnkf_stream.grid.{switch.name}", switch.value).start()
        return measure(folder)


def table(results: dict[str, Scores]) -> str:
    def summary(own: Scores, score: str) -> list[str]:
        ratios = {
            case: each[score] / results[WHOLE][case][score]
            for case, each in own.items()
            if score in each
        }
        worst = max(ratios, key=ratios.__getitem__)
        where = f" ({worst})" if ratios[worst] > 1.005 else ""
        return [f"{geometric_mean(ratios.values()):.3f}", f"{ratios[worst]:,.2f}{where}"]

    lines = [
        [switch.job, name, *summary(results[name], "error"), *summary(results[name], "interval")]
        for name, switch in SWITCHES.items()
        if name in results
    ]
    return report.table(
        ["Job", "Without", "Error", "At worst", "Interval score", "At worst"], lines
    )


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.mechanisms", description=__doc__)
    add = parser.add_argument
    add("--data", type=Path, metavar="DIR", help="a folder of the real sets; default: none of them")
    add(
        "--only", metavar="TEXT", help="run the mechanisms whose names hold this, and keep the rest"
    )
    add("--results", type=Path, default=Path(tempfile.gettempdir(), "tnkf-mechanisms.json"))
    options = parser.parse_args()
    results = (
        json.loads(options.results.read_text()) if options.only and options.results.exists() else {}
    )
    chosen = [WHOLE, *(name for name in SWITCHES if (options.only or "") in name)]
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(2, context, max_tasks_per_child=1) as pool:
        futures = {pool.submit(run, name, options.data): name for name in chosen}
        for future in as_completed(futures):
            results[futures[future]] = future.result()
            options.results.write_text(json.dumps(results, indent=1))
            print(futures[future], file=sys.stderr, flush=True)
    whole = [
        [case, *(f"{score:.4g}" for score in each.values())]
        for case, each in results[WHOLE].items()
    ]
    print(report.table(["Case", "Error", "Interval score"], whole), table(results), sep="\n\n")
    if options.data and results.keys() > SWITCHES.keys():
        report.publish("method.md", "mechanisms", table(results))


if __name__ == "__main__":
    main()
