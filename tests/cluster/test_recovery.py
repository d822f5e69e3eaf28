"""Recovery at every kind of moment, with real workers and a store, and a stand-in for Ray."""

import itertools
import pickle
import random
from contextlib import nullcontext
from functools import partial
from types import SimpleNamespace

import pytest

from tests.support import cli, cli_error, write_parquet
from tests.training.models.keyed.support import keyed_table, separate_models, states_of, stored_keys
from tnkf_stream.cluster import handle, placement, runtime, shards, worker
from tnkf_stream.store.keys import KeyWriter
from tnkf_stream.store.outages import OutageError
from tnkf_stream.training.models.keyed import model as keyed

TABLE = keyed_table(160, keys=5)


class UnreliableActor:
    """Like Ray, it repeats a call after a death or a lost reply. `fault` says when those happen."""

    def __init__(self, fault):
        self._fault = fault
        self._worker = worker.KeyWorker()

    def __getattr__(self, method):
        return SimpleNamespace(remote=partial(self._call, method))

    def _call(self, method, *arguments):
        def attempt():
            return getattr(self._worker, method)(*pickle.loads(pickle.dumps(arguments)))

        fault = self._fault(method)
        if fault in ("dies after", "reply lost"):
            attempt()
        if fault in ("dies before", "dies after"):
            if self._worker._shard is not None:
                self._worker._shard.close()
            self._worker = worker.KeyWorker()
        return attempt()


@pytest.fixture
def train(tmp_path, monkeypatch):
    monkeypatch.setattr(placement, "require_ray", lambda: None)
    monkeypatch.setattr(shards, "ray_session", lambda address, workers: nullcontext(workers))
    monkeypatch.setattr(shards, "other_machines", list)
    monkeypatch.setattr(handle, "result_of", lambda result: result)
    monkeypatch.setattr(keyed, "MAX_BATCH_ROWS", 8)
    monkeypatch.setattr(keyed, "MIN_BATCH_ROWS", 8)
    data = write_parquet(tmp_path / "data.parquet", TABLE)

    def arguments(new_fault):
        monkeypatch.setattr(
            shards, "worker_actor", lambda: nullcontext(UnreliableActor(new_fault()))
        )
        return "train", data, "--key", "sensor", "--db", tmp_path / "m.db", "--workers", 2

    return arguments


@pytest.mark.parametrize(("seed", "kept_bytes"), [(0, 10**9), (1, 1000)])
@pytest.mark.usefixtures("large_learners")
def test_no_fault_loses_or_repeats_a_row(train, tmp_path, monkeypatch, seed, kept_bytes):
    monkeypatch.setattr(shards, "KEPT_BYTES", kept_bytes)
    monkeypatch.setattr(shards, "KEPT_BYTES_A_WORKER", 0)
    monkeypatch.setattr(handle, "MAX_RECOVERIES_IN_A_ROW", 1000)
    seeds, faults = random.Random(seed), ["dies before", "dies after", "reply lost", *[None] * 9]

    def new_fault():
        rng = random.Random(seeds.random())
        return lambda method: rng.choice(faults)

    result = cli(*train(new_fault), "--memory-mb", 1, "--snapshot-every", 60, "--json")
    assert "was restarted" in result.err
    assert (result.json["rows"], result.json["learner"]["keys"]) == (160, 5)
    assert stored_keys(tmp_path / "m.db") == states_of(separate_models(TABLE))


def test_a_worker_that_always_dies_stops_the_run_and_resume_goes_on(train, tmp_path):
    def new_fault():
        calls = iter([None] * 6)
        return lambda method: next(calls, "dies before")

    assert "died 5 times" in cli_error(*train(new_fault), "--snapshot-every", 30)
    assert 0 < cli("info", "--db", tmp_path / "m.db", "--json").json["rows"] < 160
    cli("resume", "--db", tmp_path / "m.db")
    assert stored_keys(tmp_path / "m.db") == states_of(separate_models(TABLE))


@pytest.mark.usefixtures("large_learners")
def test_workers_whose_store_fails_lose_no_row(train, tmp_path, monkeypatch):
    write, calls = KeyWriter._write, itertools.count()

    def sometimes_unanswered(writer, group):
        write(writer, group)
        if next(calls) in (0, 3, 4):
            raise OutageError("gone")

    monkeypatch.setattr(KeyWriter, "_write", sometimes_unanswered)
    result = cli(*train(lambda: lambda method: None), "--memory-mb", 1, "--snapshot-every", 60)
    assert "The store is back" in result.err
    assert stored_keys(tmp_path / "m.db") == states_of(separate_models(TABLE))


def test_sqlite_is_refused_across_machines(train, monkeypatch):
    monkeypatch.setattr(shards, "other_machines", lambda: ["far"])
    assert "--db postgresql://" in cli_error(*train(lambda: None))


def test_a_worker_of_another_release_is_refused(train, monkeypatch):
    monkeypatch.setattr(runtime, "__version__", "0.0.0")
    assert "same release on every node" in cli_error(*train(lambda: lambda method: None))
