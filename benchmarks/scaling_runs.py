"""The measurements of `benchmarks.scaling`. Each run has a fresh process, for its peak memory."""

import multiprocessing
import re
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa

from tnkf_stream import SnapshotStore, TNKFRegressor
from tnkf_stream.features.table import Table
from tnkf_stream.sources.files.opening import open_source
from tnkf_stream.store.codec import encode
from tnkf_stream.store.keys import KeyWriter
from tnkf_stream.store.records import KeyState
from tnkf_stream.store.writer import ModelWriter
from tnkf_stream.training.loop.run import Run
from tnkf_stream.training.loop.trainer import Trainer
from tnkf_stream.training.models.keyed.placement import Placement
from tnkf_stream.training.plan.roles import Plan
from tnkf_stream.training.plan.settings import Settings
from tnkf_stream_cli.options.keyed import placement

SETTLING_ROWS = 1000
PROBE_CALLS = 100


@dataclass(frozen=True)
class Timing:
    """`seconds` and `cpu_seconds` cover reading, learning and snapshots, but not the start."""

    rows: int
    seconds: float
    cpu_seconds: float
    start_seconds: float
    idle_mb: float
    peak_mb: float
    written_keys: int
    call_seconds: float | None

    @property
    def rate(self) -> float:
        return self.rows / self.seconds


def measure(
    data: Path, db: Path, *, keyed: bool, workers: int | None = None, memory_mb: int | None = None
) -> Timing:
    """Learn the file into the store, going on from its model if it has one."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_train, data, db, keyed, placement(workers, None, memory_mb)).result()


def _train(data: Path, db: Path, keyed: bool, where: Placement) -> Timing:
    # Loads the compiled filter, which no run should be charged for.
    TNKFRegressor().learn_many(np.random.default_rng(0).random((40, 3)), np.arange(40.0))
    resuming, key = db.exists(), "key" if keyed else None
    with ExitStack() as stack:
        source = stack.enter_context(closing(open_source(str(data))))
        writer = stack.enter_context(ModelWriter(db, mode="resume" if resuming else "new"))
        idle_mb, opening = _memory_mb("VmRSS"), time.perf_counter()
        if resuming:
            run = stack.enter_context(Run.load(writer, None, where))
        else:
            run = stack.enter_context(Run(Settings(key=key), writer, where))
            run.start(Plan("y", "regression", ignored=["key"], key=key))
        trainer = Trainer(run, writer)
        trainer.attach(source)
        if resuming and where.memory_mb is None:
            trainer.train(SETTLING_ROWS)  # Workers load the filter and their models.

        rows, older = run.n_rows, writer.newest_id() or 0
        started, cpu = time.perf_counter(), time.process_time()
        trainer.train()
        seconds, cpu = time.perf_counter() - started, time.process_time() - cpu
        return Timing(
            rows=run.n_rows - rows,
            seconds=seconds,
            cpu_seconds=cpu,
            start_seconds=started - opening,
            idle_mb=idle_mb,
            peak_mb=_memory_mb("VmHWM"),
            written_keys=len(writer.keys(writer.load()).changed_since(older)),
            call_seconds=None if type(where) is Placement else _call_seconds(run),
        )


def _call_seconds(run: Run) -> float:
    """Return the driver's processor time for one call to a worker. No snapshot keeps these rows."""
    row, key = Table.from_rows([{"x0": 0.5}]), pa.array([0])
    started = time.process_time()
    for _ in range(PROBE_CALLS):
        run.model.learn(row, np.ones(1), key)
    return (time.process_time() - started) / PROBE_CALLS


def _memory_mb(field: str) -> float:
    # Unlike getrusage, this does not inherit the peak of the process that started us.
    found = re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())
    assert found
    return int(found[1]) / 2**10


def storing_cost(trained: Path, db: str, count: int) -> tuple[float, int]:
    """Return the seconds that a snapshot takes for each changed model, and one model's bytes."""
    learner = SnapshotStore(trained).load(key="0")
    with (
        ModelWriter(db, "scaling-benchmark", mode="overwrite") as writer,
        closing(KeyWriter(writer.lease)) as keys,
    ):
        started = time.perf_counter()
        keys.write(KeyState(str(key), 1, learner.__getstate__()) for key in range(count))
        writer.save(None, None, rows=count, keys=keys.hand_over())
        return (time.perf_counter() - started) / count, len(encode(learner.__getstate__()))
