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


COLUMNS = (
    ("mase", "MASE", "{:.3f}", None),
    ("ratio", "÷ naive", "{:.3f}", geometric_mean),
    ("coverage", "covers", "{:.1%}", fmean),
    ("seconds", "seconds", "{:.1f}", None),
)


def table(results: Results) -> str:
    """Return a line for each set. A contender that has not run on a set leaves its cells empty."""
    columns = [["Set", *results, "All"]]
    for key, title, form, pool in COLUMNS:
        for name in ["TNKF"] if key == "mase" else CONTENDERS:
            figures = [own.get(name, {}).get(key) for own in results.values()]
            cells = ["" if figure is None else form.format(figure) for figure in figures]
            overall = f"**{form.format(pool(figures))}**" if pool and all(cells) else ""
            columns.append([f"{name} {title}", *cells, overall])
    header, *lines = map(list, zip(*columns, strict=True))
    return report.table(header, lines)


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.forecast", description=__doc__)
    add = parser.add_argument
    add("--data", type=Path, required=True, metavar="DIR", help="a folder with sets.json")
    add("--sets", metavar="A,B", help="run these sets and keep the others' results")
    add("--contenders", metavar="A,B", help="run these and keep the others' results")
    add("--results", type=Path, default=Path(tempfile.gettempdir(), "tnkf-forecast.json"))
    add("--processes", type=int, default=2, metavar="N", help="how many jobs run at once")
    options = parser.parse_args()
    names = list(json.loads((options.data / "sets.json").read_text()))
    is_partial = (options.sets or options.contenders) and options.results.exists()
    results: Results = json.loads(options.results.read_text()) if is_partial else {}
    sets = options.sets.split(",") if options.sets else names
    contenders = options.contenders.split(",") if options.contenders else CONTENDERS
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    with ProcessPoolExecutor(options.processes, multiprocessing.get_context("spawn")) as pool:
        runs = [(name, contender) for name in sets for contender in contenders]
        futures = {pool.submit(measure, options.data, *run): run for run in runs}
        for future in as_completed(futures):
            name, contender = futures[future]
            results.setdefault(name, {})[contender] = future.result()
            options.results.write_text(json.dumps(results, indent=1))
            print(name, contender, future.result(), file=sys.stderr, flush=True)
    text = table({name: results[name] for name in names if name in results})
    print(text)
    if all("TNKF" in results.get(name, ()) for name in names):
        report.publish("benchmarks.md", "forecast", f"{text}\n\nMeasured on {report.machine()}.")


if __name__ == "__main__":
    main()
