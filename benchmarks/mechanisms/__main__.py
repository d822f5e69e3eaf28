"""Switch off each mechanism in turn, print what that costs, and put the table in the docs."""

import argparse
import json
import multiprocessing
import os
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path
from statistics import geometric_mean

from benchmarks import report
from benchmarks.mechanisms.switches import SWITCHES, Scores, run

WHOLE = "Nothing"


def table(results: dict[str, Scores]) -> str:
    def summary(own: Scores, score: str) -> list[str]:
        ratios = {
            case: each[score] / results[WHOLE][case][score]
            for case, each in own.items()
            if score in each
        }
        worst = max(ratios, key=ratios.__getitem__)
        where = f" ({worst})" if ratios[worst] > 1.005 else ""
        most = f"{ratios[worst]:.2f}" if ratios[worst] < 1000 else "over 1,000"
        return [f"{geometric_mean(ratios.values()):.3f}", most + where]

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
