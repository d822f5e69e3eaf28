"""Which worker has which key."""

import threading
import zlib
from collections.abc import Iterator

import numpy as np

from tnkf_stream.arrays import Ints
from tnkf_stream.features.keys import Groups

BUCKETS = 2**18


class Router:
    """Hashes keys into buckets, and gives each new bucket to the worker with the fewest rows.

    Hashing straight to workers would split a few dozen keys unevenly. The choice holds for one
    run and is not stored, so the next run may have any number of workers.

    >>> groups = Groups(["a", "b", "c"], np.array([1, 3, 2]))
    >>> [(worker, part.keys, rows.tolist()) for worker, part, rows in Router(2).split(groups)]
    [(0, ['b'], [1, 2, 3]), (1, ['a', 'c'], [0, 4, 5])]
    """

    def __init__(self, workers: int) -> None:
        self._owners = np.full(BUCKETS, -1, dtype=np.int32)
        self._loads = np.zeros(workers, dtype=np.int64)
        self._lock = threading.Lock()

    def split(self, groups: Groups) -> Iterator[tuple[int, Groups, Ints]]:
        """Yield each worker that has rows, with its groups and its rows' places in the batch."""
        owners = self._assign(groups)
        by_group = np.argsort(owners, kind="stable")
        sizes = groups.sizes[by_group]
        starts = (np.cumsum(groups.sizes) - groups.sizes)[by_group]
        bounds = np.concatenate([[0], np.cumsum(sizes)])
        rows = np.repeat(starts - bounds[:-1], sizes) + np.arange(bounds[-1])
        workers, firsts, counts = np.unique(owners[by_group], return_index=True, return_counts=True)
        for worker, first, end in zip(workers.tolist(), firsts, firsts + counts, strict=True):
            keys = [groups.keys[group] for group in by_group[first:end].tolist()]
            yield worker, Groups(keys, sizes[first:end]), rows[bounds[first] : bounds[end]]

    def _assign(self, groups: Groups) -> Ints:
        buckets = np.array([zlib.crc32(key.encode()) % BUCKETS for key in groups.keys], dtype=int)
        with self._lock:
            owners = self._owners[buckets]
            np.add.at(self._loads, owners[owners >= 0], groups.sizes[owners >= 0])
            new = np.flatnonzero(owners < 0)
            for group in new[np.argsort(-groups.sizes[new], kind="stable")]:
                if self._owners[buckets[group]] < 0:
                    self._owners[buckets[group]] = self._loads.argmin()
                self._loads[self._owners[buckets[group]]] += groups.sizes[group]
            return np.array(self._owners[buckets], dtype=np.int64)
