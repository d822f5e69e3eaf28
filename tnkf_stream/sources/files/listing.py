"""Which files a path, a folder or a glob stands for, and in what order."""

import glob
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import get_args
from urllib.parse import unquote

from tnkf_stream.errors import InputError
from tnkf_stream.notices import Notices, listed, quoted
from tnkf_stream.sources.formats.detect import SUFFIXES, format_by_name
from tnkf_stream.sources.rows.options import OutputFormat

_WILDCARD = re.compile(r"[*?[]")
_DIGITS = re.compile(r"([0-9]{1,40})")
_HIVE_NULL = "__HIVE_DEFAULT_PARTITION__"


@dataclass(frozen=True)
class Listing:
    """Files by their names under `root`. `pattern` is a glob, or "" for a whole folder."""

    root: Path
    pattern: str
    names: list[str]


def locate(location: str) -> tuple[Path, str]:
    """Split a location into an absolute folder and a pattern, which outlive the working folder."""
    path = Path(os.path.expanduser(location)).absolute()  # noqa: PTH111 (Path's own can raise)
    if path.is_dir() and location:
        return path, ""
    if path.exists() and location:
        return path.parent, glob.escape(path.name)
    if "://" in location:
        raise InputError(f"{quoted(location)} is a URL: download it, or pipe it in and read -")
    if not _WILDCARD.search(location):
        raise InputError(f"no such file or folder: {location!r}")
    root = next(
        folder
        for folder in path.parents
        if folder.is_dir() or not _WILDCARD.search(folder.as_posix())
    )
    return root, path.relative_to(root).as_posix()


def list_files(root: Path, pattern: str, *, any_name: bool, notices: Notices) -> Listing:
    """List in natural order, so that part-2 comes before part-10.

    In a folder, only files named as data are taken, unless `any_name` or there are none.
    """
    names: list[str] = []
    strays: list[str] = []
    for match in glob.glob(pattern, root_dir=root, recursive=True) if pattern else [""]:  # noqa: PTH207
        if not (root / match).is_dir():
            if glob.escape(match) == pattern or not _is_marker(match):
                names.append(Path(match).as_posix())
        elif "**" not in pattern:
            for name in _walk(root, root / match):
                (names if any_name or _is_part(name) else strays).append(name)
    if not names:  # Hive and Athena give their files no suffix.
        names = list(filter(format_by_name, strays)) or [n for n in strays if not Path(n).suffix]
        strays = list(set(strays).difference(names))
    if not names:
        kinds = "" if pattern else f" named {', '.join(sorted(SUFFIXES))} (--format takes any name)"
        raise InputError(f"{root / pattern} matches no file{kinds}")
    if strays:
        notices.once("strays", f"{root}: passed over {listed(sorted(strays))}: not named as data")
    return Listing(root, pattern, sorted(set(names), key=_natural))


def partition_values(name: str) -> dict[str, str | None]:
    """Read the columns that Hive-style folders stand for.

    >>> partition_values("year=2024/town=Den%20Haag/part-0.parquet")
    {'year': '2024', 'town': 'Den Haag'}
    """
    pairs = (folder.partition("=") for folder in name.split("/")[:-1])
    return {
        unquote(key): None if value == _HIVE_NULL else unquote(printable(value))
        for key, found, value in pairs
        if found and key
    }


def printable(name: str) -> str:
    """Escape what a file system allows in a name but UTF-8 or a terminal does not."""
    text = name.encode(errors="surrogateescape").decode(errors="backslashreplace")
    return text if text.isprintable() else repr(text)[1:-1]


def _walk(root: Path, top: Path) -> Iterator[str]:
    def fail(error: OSError) -> None:
        raise error

    seen = set()
    for folder, subfolders, files in os.walk(top, onerror=fail, followlinks=True):
        if (real := Path(folder).resolve()) in seen:
            subfolders.clear()
            continue
        seen.add(real)
        subfolders[:] = sorted(name for name in subfolders if "=" in name or not _is_marker(name))
        for file in files:
            if not _is_marker(file):
                yield (Path(folder) / file).relative_to(root).as_posix()


def _is_part(name: str) -> bool:
    """Beside such files, a workbook or an archive is more likely a codebook or a copy."""
    return format_by_name(name) in get_args(OutputFormat) and not name.lower().endswith(".zip")


def _is_marker(name: str) -> bool:
    """Spark's _SUCCESS and .crc files, and an editor's locks, hold no rows."""
    return Path(name).name.startswith((".", "_", "~$"))


def _natural(name: str) -> tuple[list[list[str | int]], str]:
    return [
        [int(piece) if index % 2 else piece for index, piece in enumerate(_DIGITS.split(part))]
        for part in name.split("/")
    ], name
