from types import SimpleNamespace

import pytest

from tnkf_stream.training.loop import schedule
from tnkf_stream.training.loop.schedule import SnapshotSchedule, SnapshotTimer


@pytest.fixture
def snapshot_times(monkeypatch):
    """Feed a model for two hours by a made-up clock, and return when snapshots begin."""
    clock = SimpleNamespace(now=0.0, monotonic=lambda: clock.now)
    monkeypatch.setattr(schedule, "time", clock)

    def run(*, rows=100_000, idle=29.99, busy=0.01, saving=0.0, journalled=True, seconds=None):
        clock.now, times = 0.0, []
        timer = SnapshotTimer(SnapshotSchedule(seconds=seconds), rows)
        while clock.now < 7300:
            clock.now += idle + 1e-6
            with timer.learning():
                clock.now, rows = clock.now + busy, rows + 1
            if timer.is_due(rows, journalled=journalled):
                times.append(round(clock.now))
                with timer.saving(rows):
                    clock.now += saving
        return times

    return run


def test_a_trickle_gets_a_snapshot_an_hour(snapshot_times):
    assert snapshot_times() == [3600, 7200]


def test_a_young_model_gets_one_as_it_grows(snapshot_times):
    assert snapshot_times(rows=25)[:3] == [90, 180, 300]


def test_a_flood_gets_one_before_the_replay_grows_long(snapshot_times):
    assert snapshot_times(idle=0, busy=1)[:2] == [10, 20]
    assert snapshot_times(idle=0, busy=1, saving=100)[:2] == [10, 140]


def test_a_file_and_a_given_period_go_by_the_clock(snapshot_times):
    assert snapshot_times(journalled=False)[:2] == [30, 60]
    assert snapshot_times(seconds=60)[:2] == [60, 120]
    assert snapshot_times(seconds=5000, idle=0, busy=1) == [5000]
