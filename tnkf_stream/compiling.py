"""The one way that hot loops are compiled."""

import os
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core.compiler_lock import global_compiler_lock

from tnkf_stream.compile_cache import CompileCache

Function = TypeVar("Function", bound=Callable[..., Any])

# A child would wait for ever on a thread that was loading code, so a fork waits for that thread.
if hasattr(os, "register_at_fork"):
    os.register_at_fork(
        before=global_compiler_lock.acquire,
        after_in_parent=global_compiler_lock.release,
        after_in_child=global_compiler_lock.release,
    )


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
    dispatcher = numba.njit(nogil=True, fastmath=fastmath, error_model="numpy")(function)
    dispatcher._cache = CompileCache(function)  # What `cache=True` does, with another cache.
    return cast(Function, dispatcher)
