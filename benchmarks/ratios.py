"""The learner's speed as ratios to peers in the same run: python -m benchmarks.ratios --data DIR

It takes about two minutes. With `--before PYTHON`, an interpreter that has an earlier release and
the `bench` extra, it also measures what has no peer but that release, in 25 minutes more.
"""

import argparse
import json
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks import report

# What `ratio_runs` measures, its words, and its peer. Without one, the peer is the earlier release.
LINES = {
    "first use": ("First use with an empty cache: the README's `train`, then single rows", None),
    "predict": ("`predict` of 100 rows, with start-up", None),
    "row by row": ("Predicting and learning 10,000 rows one by one", "River's linear model"),
    "young models": ("The same for 100 fresh models of 20 rows", "River's linear model"),
    "keys": ("`train` on [10,000 keys](#keys)", None),
    "fewer keys": ("The same with a tenth of the keys, rows and memory", None),
    "mnist": ("A row among MNIST's first 3,000, with 784 features and ten classes", None),
    "learn_many": ("`learn_many` of a pandas frame", "LightGBM's fit"),
    "predict_many": ("`predict_many` of a pandas frame", "LightGBM's prediction"),
    "p99": ("The 99th percentile of `/predict` during training", None),
}
# How often each part runs. The two releases take turns, and the median counts.
WITH_PEERS = {"single_rows": 1, "frames": 1}
WITH_A_RELEASE = {"first_use": 1, "predict": 2, "latency": 3, "mnist": 1, "keys": 1}


def run(python: str, part: str, data: Path) -> dict[str, float]:
    """Run a part from a folder that holds the benchmarks but not this checkout's package."""
    with tempfile.TemporaryDirectory() as scratch:
        Path(scratch, "benchmarks").symlink_to(Path(__file__).resolve().parent)
        command = [python, "-m", "benchmarks.ratio_runs", part, scratch, str(data.resolve())]
        done = subprocess.run(command, check=True, cwd=scratch, stdout=subprocess.PIPE)
    return json.loads(done.stdout)


def measure(data: Path, before: str | None) -> dict[str, float]:
    """Return the seconds of each line, and of its peer."""
    runs: dict[str, list[float]] = {}
    for part, rounds in (WITH_PEERS | (WITH_A_RELEASE if before else {})).items():
        for _ in range(rounds):
            found = run(sys.executable, part, data)
            if before and part in WITH_A_RELEASE:
                found |= {f"{name}, peer": each for name, each in run(before, part, data).items()}
            print(found, file=sys.stderr, flush=True)
            for name, seconds in found.items():
                runs.setdefault(name, []).append(seconds)
    return {name: statistics.median(each) for name, each in runs.items()}


def spelled(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 1 else f"{1000 * seconds:.3g} ms"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, metavar="DIR", help="the real sets")
    parser.add_argument("--before", metavar="PYTHON", help="runs the earlier release")
    options = parser.parse_args()
    release = None
    if options.before:
        asking = [options.before, "-P", "-c", "import tnkf_stream; print(tnkf_stream.__version__)"]
        release = f"Release {subprocess.check_output(asking, text=True).strip()}"
    found, lines = measure(options.data, options.before), []
    for name, (words, peer) in LINES.items():
        if name in found:
            ours, theirs = found[name], found[f"{name}, peer"]
            beside = f"{peer or release}: {spelled(theirs)}"
            lines.append([words, spelled(ours), beside, f"{ours / theirs:.2g}"])
    text = report.table(["Measure", "tnkf-stream", "Beside", "Ratio"], lines)
    print(text := f"{text}\n\nMeasured on {report.machine()}.")
    if release:
        report.publish("performance.md", "ratios", text)


if __name__ == "__main__":
    main()
