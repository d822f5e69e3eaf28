"""The one way that hot loops are compiled."""

import os
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core.compiler_lock import global_compiler_lock

from tnkf_stream.compile_cache import CompileCache
from tnkf_stream.linking import HelperCompiler, UnitCompiler

Function = TypeVar("Function", bound=Callable[..., Any])


def held_across_forks(lock: Any) -> Any:
    """Have a fork wait for the lock. A child would wait for ever on a thread that held it."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(
            before=lock.acquire, after_in_parent=lock.release, after_in_child=lock.release
        )
    return lock


held_across_forks(global_compiler_lock)


def compiled(function: Function) -> Function:
    """Compile `function` on first use, releasing the GIL, and cache it where a folder allows."""
    return _unit(function)


def vectorised(function: Function) -> Function:
    """Like `compiled`, but sums may be reordered so that they use SIMD. NaN keeps its meaning."""
    return _unit(function, fastmath={"reassoc", "contract"})


def stage(function: Function) -> Function:
    """Like `compiled`, for a function that only compiled code calls."""
    return _unit(function, no_cpython_wrapper=True)


def inner(function: Function) -> Function:
    """Compile a helper into each unit that calls it. Python cannot call it.

    It creates no array. Without reference counts, it compiles and runs much faster.
    """
    return cast(Function, _jit(function, HelperCompiler, no_cpython_wrapper=True, _nrt=False))


def _unit(function: Function, fastmath: bool | set[str] = False, **options: Any) -> Function:
    dispatcher = _jit(function, UnitCompiler, nogil=True, fastmath=fastmath, **options)
    dispatcher._cache = CompileCache(function)  # What `cache=True` does, with another cache.
    return cast(Function, dispatcher)


def _jit(function: Function, compiler: type, **options: Any) -> Any:
    return numba.njit(
        function, pipeline_class=compiler, error_model="numpy", no_cfunc_wrapper=True, **options
    )
