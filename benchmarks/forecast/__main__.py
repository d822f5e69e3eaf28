"""Run the forecasting sets, print the table, and put it in the docs."""

import argparse
import json
import multiprocessing
import os
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path
from statistics import fmean, geometric_mean

from benchmarks import report
from benchmarks.forecast.protocol import CONTENDERS, measure

Results = dict[str, dict[str, dict[str, float]]]


def table(results: Results) -> str:
    """Return a line for each set, with each contender's figures."""
    names = [name for name in CONTENDERS if all(name in each for each in results.values())]
    columns = [
        ("ratio", "÷ naive", "{:.3f}", geometric_mean),
        ("coverage", "covers", "{:.1%}", fmean),
    ]
    columns += [("seconds", "seconds", "{:.1f}", sum)]
    header = [
        "Set",
        "TNKF's MASE",
        *(f"{name} {title}" for _, title, _, _ in columns for name in names),
    ]
    lines = [
        [name, f"{own['TNKF']['mase']:.3f}" if "TNKF" in own else ""]
        + [form.format(own[each][key]) for key, _, form, _ in columns for each in names]
        for name, own in results.items()
    ]
    overall = [
        f"**{form.format(pool([own[each][key] for own in results.values()]))}**"
        for key, _, form, pool in columns
        for each in names
    ]
    return report.table(header, [*lines, ["All", "", *overall]])


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.forecast", description=__doc__)
    add = parser.add_argument
    add("--data", type=Path, required=True, metavar="DIR", help="a folder with sets.json")
    add("--sets", metavar="A,B", help="run these sets and keep the others' results")
    add("--contenders", metavar="A,B", help="run these and keep the others' results")
    add("--results", type=Path, default=Path(tempfile.gettempdir(), "tnkf-forecast.json"))
    options = parser.parse_args()
    names = list(json.loads((options.data / "sets.json").read_text()))
    is_partial = (options.sets or options.contenders) and options.results.exists()
    results: Results = json.loads(options.results.read_text()) if is_partial else {}
    sets = options.sets.split(",") if options.sets else names
    contenders = options.contenders.split(",") if options.contenders else CONTENDERS
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        runs = [(name, contender) for name in sets for contender in contenders]
        futures = {pool.submit(measure, options.data, *run): run for run in runs}
        for future in as_completed(futures):
            name, contender = futures[future]
            results.setdefault(name, {})[contender] = future.result()
            options.results.write_text(json.dumps(results, indent=1))
            print(name, contender, future.result(), file=sys.stderr, flush=True)
    text = table({name: results[name] for name in names if name in results})
    print(text)
    if all(len(results.get(name, ())) == len(CONTENDERS) for name in names):
        report.publish("benchmarks.md", "forecast", f"{text}\n\nMeasured on {report.machine()}.")


if __name__ == "__main__":
    main()
