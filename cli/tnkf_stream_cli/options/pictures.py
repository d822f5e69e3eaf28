"""Checks on the name of a picture to write."""

from importlib.util import find_spec
from pathlib import Path

from tnkf_stream.errors import InputError, TNKFError, install_hint

_FORMATS = ("png", "svg", "pdf")


def picture_format(output: Path, db: str) -> str:
    """Return the format that the name asks for, once it is sure that the picture can be made."""
    file_format = output.suffix.lower().removeprefix(".")
    if file_format not in _FORMATS:
        raise InputError(f"{output}: the picture's name must end in .png, .svg or .pdf")
    if not output.parent.is_dir():
        raise InputError(f"{output}: the folder {output.parent} does not exist")
    if output.resolve() == Path(db).resolve():
        raise InputError(f"{output} is the store: name another file for the picture")
    if find_spec("matplotlib") is None:
        raise TNKFError(f"plot needs matplotlib: {install_hint('plot')}")
    return file_format
