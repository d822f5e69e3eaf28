"""The one way that hot loops are compiled."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from tnkf_stream.notices import logger

Function = TypeVar("Function", bound=Callable[..., Any])


def compiled(function: Function) -> Function:
    """Compile `function` on first use, releasing the GIL, and cache it where a folder allows."""
    return _compile(function, fastmath=False)


def vectorised(function: Function) -> Function:
    """Like `compiled`, but sums may be reordered so that they use SIMD. NaN keeps its meaning."""
    return _compile(function, fastmath={"reassoc", "contract"})


def inner(function: Function) -> Function:
    """Compile a helper that only compiled code calls, and that creates no array.

    Without a Python wrapper and without reference counts, it compiles and runs much faster.
    """
    options = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}
    return cast(Function, numba.njit(error_model="numpy", **options)(function))


def _compile(function: Function, *, fastmath: bool | set[str]) -> Function:
    options = {"nogil": True, "fastmath": fastmath, "error_model": "numpy"}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # No cache folder is writable.
        _CompileNotice.advice = "set NUMBA_CACHE_DIR to a writable folder to do this only once"
        return cast(Function, numba.njit(**options)(function))


class _CompileNotice(event.Listener):  # type: ignore[misc]
    """Says once why the first run pauses. A load from the cache raises no event."""

    said = False
    advice = "later runs start at once"

    def on_start(self, started: Any) -> None:
        module = started.data["dispatcher"].py_func.__module__
        if not self.said and module.startswith("tnkf_stream."):
            self.said = True
            logger.warning("Compiling the filter for this machine; %s.", self.advice)

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _CompileNotice())
