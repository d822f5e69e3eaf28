import subprocess
import sys

import pytest

from tests.support import DEADLINE
from tnkf_stream import parallel

V1 = {"cpu/cpu.cfs_period_us": "100000\n"}


@pytest.mark.parametrize(
    ("files", "asked", "threads"),
    [
        ({}, "", 8),
        ({}, "3,2", 3),
        ({}, "many", 8),
        ({"cpu.max": "max 100000\n"}, "64", 8),
        ({"cpu.max": "150000 100000\n"}, "", 2),
        ({"a/cpu.max": "400000 100000\n", "a/b/cpu.max": "max 100000\n"}, "", 4),
        ({**V1, "cpu/cpu.cfs_quota_us": "-1\n"}, "", 8),
        ({**V1, "cpu/cpu.cfs_quota_us": "50000\n"}, "", 1),
        ({"cpu/c/cpu.cfs_period_us": "100000\n", "cpu/c/cpu.cfs_quota_us": "300000\n"}, "", 3),
    ],
)
def test_threads_keep_to_every_limit(tmp_path, monkeypatch, files, asked, threads):
    for name, text in {"own": "2:cpu,cpuacct:/c/d\n1:name=systemd:/x\n0::/a/b\n", **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(parallel, "_CGROUPS", tmp_path)
    monkeypatch.setattr(parallel, "_OWN_CGROUP", tmp_path / "own")
    monkeypatch.setattr("os.sched_getaffinity", lambda process: range(8), raising=False)
    monkeypatch.setenv("OMP_NUM_THREADS", asked)
    assert parallel.thread_count() == threads


@pytest.mark.parametrize("earlier", ["", "parallel.on_all_cores(abs, [1, 2])"])
def test_work_is_done_after_the_main_thread_has_returned(earlier):
    script = f"""
import threading
from tnkf_stream import parallel
parallel.thread_count = lambda: 2
{earlier}
def late():
    threading.main_thread().join()
    print(parallel.on_all_cores(abs, [-1, -2, -3]))
threading.Thread(target=late).start()
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("[1, 2, 3]\n", "")


def test_a_child_that_is_forked_while_code_loads_can_use_a_model():
    script = """
import os, signal, threading, time
from numba.core.compiler_lock import global_compiler_lock
from tnkf_stream import TNKFRegressor
model, loading = TNKFRegressor(), threading.Event()
def load():
    with global_compiler_lock:
        loading.set()
        time.sleep(0.3)
threading.Thread(target=load).start()
loading.wait()
if (child := os.fork()) == 0:
    signal.alarm(300)
    model.learn_one({"x": 1.0}, 2.0)
    os._exit(model.n_rows != 1)
print(os.waitpid(child, 0)[1])
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "0\n"


@pytest.mark.parametrize(("cores", "spare"), [(2, False), (3, True)])
def test_learning_leaves_a_core_to_queries(taught, monkeypatch, cores, spare):
    monkeypatch.setattr(parallel, "thread_count", lambda: cores)
    for seconds, expected in ((DEADLINE, spare), (0, True)):
        monkeypatch.setattr(parallel, "KEPT_SECONDS", seconds)
        taught.post("/predict", {"features": {"x0": 0.1}})
        assert parallel.has_spare_core() == expected
