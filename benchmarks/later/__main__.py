"""Judge the learner on later rows beside LightGBM, print the tables, and put them in the docs."""

import argparse
import json
import multiprocessing
import os
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path

from benchmarks import report
from benchmarks.later import tables
from benchmarks.later.protocols import PROTOCOLS, measure
from benchmarks.later.sets import SHIPPED


def blocks(protocol: str, results: tables.Results, *, shipped: bool) -> dict[tuple[str, str], str]:
    """Return the text for each page and block that the protocol fills."""
    if protocol == "late":
        return {("benchmarks.md", "late"): tables.late_blocks(results)}
    if protocol == "ablation":
        return {("method.md", "ablation"): tables.ablation(results)}
    block = "shipped" if shipped else "held-back"
    return {
        ("benchmarks.md", block): tables.held_back(results),
        ("results.md", block): tables.by_set(results),
    }


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.later", description=__doc__)
    add = parser.add_argument
    add("protocol", nargs="?", choices=PROTOCOLS, default="held-back")
    add(
        "--data",
        type=Path,
        metavar="DIR",
        help="a folder of the sets; default: those that packages ship",
    )
    add("--sets", metavar="A,B", help="run these sets and keep the others' results")
    add("--results", type=Path, metavar="FILE", help="the raw results; default: a temporary file")
    add("--processes", type=int, default=2, metavar="N", help="how many sets run at once")
    options = parser.parse_args()
    protocol, shipped = options.protocol, options.data is None
    if shipped and protocol != "held-back":
        parser.error(f"{protocol} needs --data")
    names = list(SHIPPED if shipped else PROTOCOLS[protocol][1])
    chosen = options.sets.split(",") if options.sets else names
    if unknown := sorted({*chosen} - {*names}):
        parser.error(f"{unknown[0]!r} is not one of {', '.join(names)}")
    path = options.results or Path(
        tempfile.gettempdir(), f"tnkf-{'shipped' if shipped else protocol}.json"
    )
    results = json.loads(path.read_text()) if options.sets and path.exists() else {}

    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    if not shipped:  # The largest start first, so that the processes end together.
        chosen = sorted(chosen, key=lambda name: -(options.data / f"{name}.parquet").stat().st_size)
    with ProcessPoolExecutor(options.processes, multiprocessing.get_context("spawn")) as pool:
        futures = {pool.submit(measure, protocol, name, options.data): name for name in chosen}
        for future in as_completed(futures):
            results[futures[future]] = future.result()
            path.write_text(json.dumps(results, indent=1))
            print(futures[future], future.result(), file=sys.stderr, flush=True)

    results = {name: results[name] for name in names if name in results}
    found = blocks(protocol, results, shipped=shipped)
    print(*found.values(), f"The raw results are in {path}.", sep="\n\n")
    if len(results) == len(names):
        if protocol == "held-back" and not shipped:
            found["benchmarks.md", "curves"] = tables.curves(results)
        for (page, block), text in found.items():
            report.publish(page, block, text)


if __name__ == "__main__":
    main()
