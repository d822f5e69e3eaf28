"""Keeps compiled code in the user's cache folder, under a digest of what it was compiled from.

numba's own cache writes into the package, and notices an edit only in the file of the function
that was called. Here an entry is one checksummed file, so a damaged one is merely a miss, and
processes that compile side by side share no index.
"""

import contextlib
import hashlib
import os
import pickle
import re
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
import platformdirs
from numba.core import caching, compiler, registry, serialize, sigutils
from numba.core.runtime import rtsys

from tnkf_stream.linking import mark_as_unit
from tnkf_stream.notices import logger

UNUSED_SECONDS = 30 * 24 * 3600
_SUFFIX = ".compiled"
_CHECKSUM_BYTES = hashlib.sha256().digest_size
_ROOT = Path(__file__).parent.parent
_IMPORT = re.compile(rb"^from (tnkf_stream[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


def cache_folder() -> Path:
    """Return where compiled code is kept. `NUMBA_CACHE_DIR` overrides the system's usual place."""
    if numba.config.CACHE_DIR:
        return Path(numba.config.CACHE_DIR, "tnkf-stream")
    return platformdirs.user_cache_path("tnkf-stream", appauthor=False)


class CompileCache(caching.NullCache):  # type: ignore[misc]
    """What a numba dispatcher asks before it compiles `function`, and tells afterwards."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._name = f"{function.__module__}.{function.__qualname__}"
        # Read at import: an upgrade may replace the files before the first call.
        self._sources = _digest_of_sources(Path(function.__code__.co_filename))

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        rtsys.initialize(target_context)  # All that loaded code needs of numba's slow `refresh`.
        # Whatever is wrong with an entry, compiling again mends it.
        with contextlib.suppress(Exception):
            path = self._path(sig)
            content = path.read_bytes()
            checksum, payload = content[:_CHECKSUM_BYTES], content[_CHECKSUM_BYTES:]
            if hashlib.sha256(payload).digest() == checksum:
                with contextlib.suppress(OSError):
                    os.utime(path)  # Marks it as in use.
                callees, parts = pickle.loads(payload)
                for callee in callees:
                    callee.provide()
                return mark_as_unit(compiler.CompileResult._rebuild(target_context, *parts))
        announce_compiling()
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        if cres.library.has_dynamic_globals:  # It holds addresses of this process.
            return
        with contextlib.suppress(Exception):
            path = self._path(sig)
            payload = serialize.dumps((cres.library.callees, cres._reduce()))
            draft = path.with_name(f"draft-{os.urandom(8).hex()}{_SUFFIX}")
            try:
                draft.write_bytes(hashlib.sha256(payload).digest() + payload)
                draft.replace(path)
            finally:
                draft.unlink(missing_ok=True)

    def _path(self, signature: Any) -> Path:
        arguments, _ = sigutils.normalize_signature(signature)
        return _entry(self._name, self._sources, *map(str, arguments))


class Completion:
    """An empty entry, which says that all the code that `module` uses has been compiled."""

    def __init__(self, module: Path) -> None:
        self._sources = _digest_of_sources(module)

    def is_awaited(self) -> bool:
        """Say whether it is missing, from a cache that could hold it."""
        with contextlib.suppress(OSError, RuntimeError):
            if self._path.exists():
                os.utime(self._path)
                return False
            return is_writable()
        return False

    def record(self) -> None:
        with contextlib.suppress(OSError):
            self._path.touch()

    @contextlib.contextmanager
    def taking_turns(self) -> Iterator[None]:
        """Wait for any process that is compiling the same, where the system has such locks."""
        with contextlib.ExitStack() as stack:
            with contextlib.suppress(ImportError, OSError):
                if self.is_awaited():
                    import fcntl

                    lock = stack.enter_context((cache_folder() / "lock").open("a"))
                    fcntl.flock(lock, fcntl.LOCK_EX)
            yield

    @property
    def _path(self) -> Path:
        return _entry("complete", self._sources)


def is_writable() -> bool:
    try:
        cache_folder().mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=cache_folder()).close()
    except (OSError, RuntimeError):  # The second is for a user without a home.
        return False
    return True


@cache
def announce_compiling() -> None:
    """Once in a process: make the folder, drop entries long unused, and say why the run pauses."""
    advice = "set NUMBA_CACHE_DIR to a writable folder to do this only once"
    if is_writable():
        advice = "later runs start at once"
        for entry in cache_folder().glob(f"*{_SUFFIX}"):
            with contextlib.suppress(OSError):
                if entry.stat().st_mtime < time.time() - UNUSED_SECONDS:
                    entry.unlink()
    logger.warning("Compiling the filter for this machine; %s.", advice)


def _entry(name: str, *key: str) -> Path:
    versions = sys.version, numba.__version__, llvmlite.__version__, np.__version__
    machine = registry.cpu_target.target_context.codegen().magic_tuple(), numba.config.BOUNDSCHECK
    digest = hashlib.sha256(repr((name, key, versions, machine)).encode()).hexdigest()[:32]
    function = re.sub(r"\W", "", name.rpartition(".")[2])
    return cache_folder() / f"{function}-{digest}{_SUFFIX}"


@cache
def _digest_of_sources(module: Path) -> str:
    """Digest a module with all that it imports from this package, however indirectly."""
    found, waiting = {module}, [module]
    while waiting:
        imported = _read(waiting.pop())[1] - found
        found |= imported
        waiting += imported
    return hashlib.sha256(b"".join(sorted(_read(path)[0] for path in found))).hexdigest()


@cache
def _read(module: Path) -> tuple[bytes, frozenset[Path]]:
    """Return a module's digest, and the package's modules that it imports at its top level."""
    try:
        source = module.read_bytes()
    except OSError:  # A frozen program has no sources, and changes only with its executable.
        return repr(Path(sys.executable).stat().st_mtime).encode(), frozenset()
    imported: list[Path | None] = []
    for parent, names in _IMPORT.findall(source):
        if own := _file_of(parent):
            imported.append(own)
        else:  # The names may be a package's modules.
            imported += (_file_of(parent + b"." + name) for name in re.findall(rb"\w+", names))
    return hashlib.sha256(source).digest(), frozenset(filter(None, imported))


@cache
def _file_of(module: bytes) -> Path | None:
    path = _ROOT.joinpath(*module.decode().split(".")).with_suffix(".py")
    return path if path.is_file() else None
