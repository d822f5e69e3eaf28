"""Run the suite, print its tables, and put them in docs/benchmarks.md."""

import argparse
import sys
import tempfile
from collections.abc import Collection
from pathlib import Path

from benchmarks import report
from benchmarks.suite import picture, tables
from benchmarks.suite.datasets import BUNDLED, FILES, ROWS, WARM_UP
from benchmarks.suite.lineup import LINEUP, in_groups
from benchmarks.suite.results import Results
from benchmarks.suite.running import Job, measure_all

PAGE = "benchmarks.md"
QUICK_ROWS = WARM_UP + 64


def main() -> None:
    options = _parser().parse_args()
    block, names = ("bundled", list(BUNDLED)) if options.data is None else ("suite", list(FILES))
    n_rows = QUICK_ROWS if options.quick else ROWS
    path = options.results or Path(tempfile.gettempdir(), f"tnkf-{block}-{n_rows}.json")
    adds = options.render or ((options.only or options.sets) and path.exists())
    if adds and not path.exists():
        raise SystemExit(f"{path} does not exist: run the suite first")
    results = Results.read(path) if adds else Results(n_rows, report.machine())
    if results.n_rows != n_rows:
        raise SystemExit(f"{path} holds a run of {results.n_rows} rows a set, not {n_rows}")

    if not options.render:
        sets = _choose(options.sets, names)
        if options.data is not None:
            files = [options.data / f"{name}.parquet" for name in sets]
            if absent := [file.name for file in files if not file.exists()]:
                raise SystemExit(f"{options.data} lacks {', '.join(absent)}")
        jobs = _jobs(_choose(options.only, LINEUP), sets, options.data, n_rows)
        for count, (job, scores) in enumerate(measure_all(jobs, options.processes), 1):
            results.scores.setdefault(job.name, {})[job.learner] = scores
            results.write(path)
            note = f"error {scores['error']:.4g}, {scores['seconds'] * 1e6:,.0f} µs a row"
            print(f"{count}/{len(jobs)} {job.name}, {job.learner}: {note}", file=sys.stderr)

    summary, details = tables.summary(results), tables.details(results)
    print(summary, details, f"The raw results are in {path}.", sep="\n\n")
    if options.quick:
        return
    for job in _jobs(list(LINEUP), list(results.scores), options.data, n_rows):
        if len(results.scores) < len(names) or job.learner not in results.scores[job.name]:
            print("The docs are left as they were: some results are missing.", file=sys.stderr)
            return
    picture.draw(results, report.DOCS / "images" / f"{block}.png")
    report.publish(PAGE, block, f"{summary}\n\n![Error against time](images/{block}.png)")
    report.publish("results.md", f"{block}-details", details)


def _jobs(learners: list[str], sets: list[str], folder: Path | None, n_rows: int) -> list[Job]:
    jobs = [Job(learner, name, folder, n_rows) for name in sets for learner in learners]
    return [job for job in jobs if job.applies]


def _choose(wanted: str | None, known: Collection[str]) -> list[str]:
    if wanted is None:
        return list(known)
    chosen = [name for word in wanted.split(",") for name in in_groups(word) or [word]]
    if unknown := [name for name in chosen if name not in known]:
        raise SystemExit(f"{unknown[0]!r} is not one of {', '.join(known)}")
    return list(dict.fromkeys(chosen))


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("python -m benchmarks.suite", description=__doc__)
    add = parser.add_argument
    add("--data", type=Path, metavar="DIR", help="a folder of the sets; default: River's own")
    add(
        "--only",
        metavar="A,B",
        help=f"run these learners and keep the others' results: {', '.join(LINEUP)}; "
        "or these groups: ours, river, moa, other",
    )
    add("--sets", metavar="A,B", help="run these sets and keep the others' results")
    add("--render", action="store_true", help="run nothing; show and publish the saved results")
    add("--results", type=Path, metavar="FILE", help="the raw results; default: a temporary file")
    add("--processes", type=int, default=2, metavar="N", help="how many jobs run at once")
    add("--quick", action="store_true", help=f"{QUICK_ROWS} rows a set; publish nothing")
    return parser


if __name__ == "__main__":
    main()
