"""The errors that a user can cause and mend. Each message is one line that names the cause."""

import sys


class TNKFError(Exception):
    """Base of every error that tnkf-stream raises on purpose."""


class InputError(TNKFError, ValueError):
    """A bad argument, row, file or request. The model is as it was."""


class StoreError(TNKFError):
    """A database that cannot be opened, read or written. Its last snapshot is as it was."""


class DivergenceError(TNKFError, ArithmeticError):
    """A filter whose ranks or numbers ran away."""


def install_hint(extra: str) -> str:
    """Return a command that installs an extra's packages into this very Python.

    It names the packages themselves, since this one may have come from a clone and no index.
    """
    from importlib.metadata import requires

    lines = (line.partition(";") for line in requires("tnkf-stream") or ())
    wanted = [f'"{name.strip()}"' for name, _, marker in lines if f'"{extra}"' in marker]
    python = f'"{sys.executable}"' if " " in sys.executable else sys.executable
    return f"{python} -m pip install {' '.join(wanted)}"
