"""Compiling ahead of time."""

from functools import partial
from typing import Any

import numpy as np

from tnkf_stream.compile_cache import cache_folder, is_writable
from tnkf_stream.errors import TNKFError
from tnkf_stream.estimators.base import learner_class
from tnkf_stream.grid.rehearsal import REHEARSAL
from tnkf_stream.precompiling import Job, Rehearsal

# A solver that chose these itself would log its choice.
_GIVEN = dict.fromkeys(("gamma", "sigma2", "noise_variance", "prior_variance"), 1.0)


def precompile() -> None:
    """Compile both solvers for this machine now, and load them, so that no later call waits.

    The code is kept in the user's cache folder, or under `NUMBA_CACHE_DIR`. It is used wherever the
    processor and the versions of Python, NumPy and numba are the same.
    """
    load_code(dual=False)
    load_code(dual=True)


def fill_cache() -> str:
    """Do what `precompile` does for the sake of later runs, and return the cache's folder."""
    if not is_writable():
        raise TNKFError("compiled code cannot be kept: set NUMBA_CACHE_DIR to a writable folder")
    precompile()
    return str(cache_folder())


def load_code(*, dual: bool) -> None:
    """Have all of one solver's code ready in this process."""
    (_DUAL if dual else REHEARSAL).load()


def _solve_dual(**settings: Any) -> None:
    features = np.arange(64.0)[:, None]
    model: Any = learner_class("DualTNKFRegressor")(**_GIVEN | settings)
    model.learn_many(features, np.sin(features[:, 0]))
    model.predict_dist_many(features)


_DUAL = Rehearsal(
    __name__,
    own=(
        Job("the dual solver", 5, _solve_dual),
        Job("its rounding", 2, partial(_solve_dual, sigma2=1e-5, eps=0.01, max_rank=4)),
        Job("its steps of rank 1", 2, partial(_solve_dual, sigma2=1e-5, max_rank=1)),
    ),
    shared=(),
    last=(),
)
