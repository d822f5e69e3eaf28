"""The training points of a dual model, and the search for their near neighbours."""

import math
import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from tnkf_stream.arrays import Floats
from tnkf_stream.dual.problem.kernels import Comparer, Kernel
from tnkf_stream.dual.problem.ordering import mode_sizes

# An RBF value this far below a row's largest is lost in rounding.
NEGLIGIBLE = 1e-16
# A kernel is narrow when a row has at most this many other values, on average and at the most.
NARROW_MEAN = 32
NARROW_MOST = 2048
# A kd-tree prunes next to nothing in more dimensions.
TREE_FEATURES = 16
BLOCK_ENTRIES = 2**23
MAX_THREADS = 4

Item = TypeVar("Item")
Result = TypeVar("Result")


class Anchors:
    """Points of shape (N, features), in anchor order. Nothing here ever changes.

    `signs` (N,) holds the labels ±1 of a binary problem, whose weights are the paper's α with
    the decision function Σ α_j·y_j·K(x, x_j). Elsewhere it is all ones.
    """

    def __init__(self, points: Floats, signs: Floats, kernel: Kernel) -> None:
        self.points = np.ascontiguousarray(points)
        self.signs = signs
        self.kernel = kernel
        self.count = len(points)
        self.modes = np.array(mode_sizes(self.count), dtype=np.int64)
        self.padded_count = int(self.modes.prod())
        self.reach_squared = -2 * kernel.sigma2 * math.log(NEGLIGIBLE)
        # BLAS needs more rows to reach its speed the more features there are.
        self.block_rows = max(1, min(max(points.shape[1], 32), 192, BLOCK_ENTRIES // self.count))

    @cached_property
    def compare(self) -> Comparer:
        return Comparer(self.kernel.name, self.points)

    @cached_property
    def tree(self) -> Any:
        """A kd-tree where the kernel is so narrow that its rows are sparse, and else None."""
        if self.kernel.name != "rbf" or self.points.shape[1] > TREE_FEATURES:
            return None
        from scipy.spatial import cKDTree

        tree = cKDTree(self.points)
        probes = self.points[:: max(1, self.count // 257)]
        near = tree.query_ball_point(probes, math.sqrt(self.reach_squared), return_length=True)
        narrow = near.mean() <= min(NARROW_MEAN, self.count / 16) and near.max() <= NARROW_MOST
        return tree if narrow else None

    def padded(self, values: Floats, sign: float = 1.0) -> Floats:
        """Turn kernel values (N,) into a row of the padded problem, with the signs applied."""
        row = np.zeros(self.padded_count)
        np.multiply(values, self.signs, out=row[: self.count])
        return row if sign > 0 else np.negative(row, out=row)


def in_threads(work: Callable[[Item], Result], items: Sequence[Item]) -> Iterator[Result]:
    """Yield `work(item)` in order, with only a few results made ahead of the caller."""
    if len(items) < 2:
        yield from map(work, items)
        return
    threads = min(os.cpu_count() or 1, MAX_THREADS)
    with ThreadPoolExecutor(threads, thread_name_prefix="kernel-rows") as pool:
        waiting: deque[Future[Result]] = deque()
        for item in items:
            waiting.append(pool.submit(work, item))
            if len(waiting) > threads:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
