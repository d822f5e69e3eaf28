"""Tells a file's format from its first bytes, and hands it to the right reader."""

import re
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path, PurePath
from typing import BinaryIO, cast
from zipfile import BadZipFile, ZipFile

import pyarrow as pa

from tnkf_stream.errors import InputError, TNKFError
from tnkf_stream.notices import first_line, listed
from tnkf_stream.sources.formats import arrow_ipc
from tnkf_stream.sources.formats.byte_streams import PIECE_BYTES, ByteStream, decompressed
from tnkf_stream.sources.rows.conventions import Conventions
from tnkf_stream.sources.rows.options import Format
from tnkf_stream.sources.rows.reading import Chunk, Chunks, Mark, Reading
from tnkf_stream.sources.spelling.cells import read_batch
from tnkf_stream.sources.spelling.judging import find_conventions

SUFFIXES: dict[str, Format] = {
    ".parquet": "parquet",
    ".pq": "parquet",
    ".parq": "parquet",
    ".arrow": "arrow",
    ".arrows": "arrow",
    ".feather": "arrow",
    ".ipc": "arrow",
    ".csv": "csv",
    ".tsv": "tsv",
    ".tab": "tsv",
    ".jsonl": "jsonl",
    ".ndjson": "jsonl",
    ".json": "jsonl",
    ".arff": "arff",
    **dict.fromkeys((".libsvm", ".svm", ".svmlight"), "libsvm"),
    **dict.fromkeys((".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"), "excel"),
}
COMPRESSIONS = {".gz": "gzip", ".zst": "zstd", ".zstd": "zstd", ".bz2": "bz2", ".lz4": "lz4"}

_PARQUET_MAGIC = b"PAR1"
_STREAM_MAGIC = b"\xff\xff\xff\xff"
_ZIP_MAGIC, _OLD_EXCEL_MAGIC = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_WORKBOOK_PARTS = {"xl/workbook.xml", "xl/workbook.bin", "META-INF/manifest.xml"}
_ARFF_START = re.compile(rb"(?:\s*+%.*+)*+\s*+@(?:relation|attribute)\s", re.IGNORECASE)
# A value that reads as minutes, as in "5 12:30", is no evidence.
_LIBSVM_START = re.compile(
    rb"(?:\s*+#.*+)*+\s*+(?=.*:(?!\d\d\s))"
    rb"(?:[-+.\deE,]+[ \t]+)?(?:(?:\d+|qid):[-+.\deE]++[ \t]*+)++(?:[#\r\n]|[\d:]*$)"
)
_VOWPAL_START = re.compile(rb"(?:[-+.\d]+ )+(?:'\S* ?)?\|\w* (?:\S+ )*?[^\s:|]+:[-.\d]")
_JSON_START = re.compile(rb'\s*(\[\s*)?\{\s*["}]')
_MARKUP_START = re.compile(rb"\s*<(!doctype|html|\?xml)", re.IGNORECASE)
_OTHER_FORMATS = {
    b"7z\xbc\xaf": "a 7z archive: unpack it",
    b"Rar!\x1a": "a RAR archive: unpack it",
    b"Obj\x01": "an Avro file: save it as Parquet or CSV",
    b"MATLAB 5.0": "a MATLAB file: save it as Parquet or CSV",
    b"$FL2@(#)": "an SPSS file: save it as Parquet or CSV",
    b"<stata_dta>": "a Stata file: save it as Parquet or CSV",
    b"\xfd7zXZ": "compressed with xz: pipe it in through xzcat",
    b"FEA1": "in Feather's retired version 1: save it again as version 2",
    b"SQLite format 3": "a SQLite database, not a table of data",
    b"\x93NUMPY": "a NumPy array: save it as Parquet or CSV",
    b"\x89HDF": "an HDF5 file: save it as Parquet or CSV",
    b"\x80\x04\x95": "a pickle: save it as Parquet or CSV",
    b"\x80\x05\x95": "a pickle: save it as Parquet or CSV",
    b"%PDF-": "a PDF document, not a table of data",
    b"version https://git-lfs": "a Git LFS pointer: fetch the data with `git lfs pull`",
}


def format_by_name(name: str) -> Format | None:
    """Return the format that a file's name promises.

    >>> format_by_name("Sales.CSV.gz"), format_by_name("notes.txt")
    ('csv', None)
    """
    path = PurePath(name.lower())
    if path.suffix in (*COMPRESSIONS, ".zip"):
        path = path.with_suffix("")
    return SUFFIXES.get(path.suffix)


def read_chunks(stream: ByteStream, reading: Reading, mark: Mark) -> Chunks:
    """Yield the rows from `mark` on. Whatever goes wrong is an InputError that names the file."""
    try:
        yield from _read_cells(_dispatch(decompressed(stream), reading, mark), reading, mark)
    except TNKFError:
        raise
    except MemoryError:
        raise InputError(f"{reading.name} needs more memory than there is to read it") from None
    except NotImplementedError as error:
        raise InputError(f"{reading.name} uses what cannot be read: {first_line(error)}") from None
    except (OSError, EOFError, UnicodeError, BadZipFile, zlib.error, pa.ArrowException) as error:
        fault = "cannot be read" if getattr(error, "errno", None) else "is damaged or cut short"
        raise InputError(f"{reading.name} {fault}: {first_line(error)}") from None


def count_rows(path: Path) -> int | None:
    """Return a file's number of rows, where the file lists it."""
    try:
        with path.open("rb") as file:
            head = file.read(8)
        if head.startswith(_PARQUET_MAGIC):
            from tnkf_stream.sources.formats import parquet

            return parquet.count_rows(path)
        return arrow_ipc.count_rows(path) if head.startswith(arrow_ipc.FILE_MAGIC) else None
    except (OSError, ValueError, pa.ArrowException):
        return None  # Reading it will say what is wrong.


def _read_cells(chunks: Chunks, reading: Reading, mark: Mark) -> Chunks:
    """Read the cells of any format by the conventions of its first rows, which marks keep."""
    state, conventions = mark.get("conventions"), None
    with closing(chunks):
        for chunk in chunks:
            if conventions is None:
                if state is None:
                    typed = chunk.sample is None
                    sample = chunk.batch.rows if typed else chunk.sample
                    conventions = find_conventions(
                        sample, reading, chunk.layout, typed=typed, declared=chunk.declared
                    )
                else:
                    conventions = reading.options.applied_to(Conventions.from_state(state))
                state = conventions.state()
            batch, complaints = read_batch(chunk.batch, conventions)
            for complaint in complaints:
                message = f"{batch.where(complaint.rows[0])}: {complaint}"
                if complaint.is_ambiguous:
                    raise InputError(message)
                # A target that is not named is chosen later, and is usually the last column.
                last = None if reading.options.target else batch.rows.schema.names[-1]
                if complaint.skips_the_row(last):
                    message += "; in the target, they skip the row"
                if not complaint.skips_the_row(reading.options.target):
                    reading.notices.once(complaint.topic, message)
            yield Chunk(batch, chunk.mark | {"conventions": state})


def _dispatch(stream: ByteStream, reading: Reading, mark: Mark) -> Chunks:
    head = stream.peek(32, lambda seen: b"\n" in seen)
    claimed = reading.options.format or format_by_name(reading.name)
    forced_text = reading.options.format not in (None, "parquet", "arrow", "excel")
    if not head:
        return
    if head.startswith(_PARQUET_MAGIC + b"\x15") or (
        head.startswith(_PARQUET_MAGIC) and claimed == "parquet"
    ):
        from tnkf_stream.sources.formats.parquet import read_parquet

        with _on_disk(stream) as file:
            yield from read_parquet(file, reading, mark)
    elif head.startswith(_STREAM_MAGIC) and stream.file is None:
        yield from arrow_ipc.read_stream(stream, reading, mark)
    elif head.startswith((arrow_ipc.FILE_MAGIC + b"\0", _STREAM_MAGIC)):
        with _on_disk(stream) as file:
            yield from arrow_ipc.read_mapped(file, reading, mark)
    elif head.startswith((_ZIP_MAGIC, _OLD_EXCEL_MAGIC)):
        with _on_disk(stream) as file:
            if head.startswith(_ZIP_MAGIC) and not _is_workbook(file, claimed, reading):
                yield from _read_zip(file, reading, mark)
            else:
                from tnkf_stream.sources.formats.excel import read_excel

                yield from read_excel(file, reading, mark)
    else:
        for magic, what in _OTHER_FORMATS.items():
            if head.startswith(magic) and not forced_text:
                raise InputError(f"{reading.name} is {what}")
        if claimed in ("parquet", "arrow") or reading.options.format == "excel":
            raise InputError(
                f"{reading.name} does not start as {str(claimed).title()} does: it is damaged, "
                "or it is text that needs --format"
            )
        yield from _read_text(stream, claimed, reading, mark)


def _is_workbook(file: BinaryIO, claimed: Format | None, reading: Reading) -> bool:
    if claimed == "excel" and not reading.name.lower().endswith(".zip"):
        return True
    with ZipFile(file) as archive:
        return not _WORKBOOK_PARTS.isdisjoint(archive.namelist())


def _read_zip(file: BinaryIO, reading: Reading, mark: Mark) -> Chunks:
    """Read the one table in an archive. Several are often a training set and its test set."""
    with ZipFile(file) as archive:
        members = {
            each.filename: each
            for each in archive.infolist()
            if not each.is_dir() and not PurePath(each.filename).name.startswith((".", "_"))
        }
        names = [name for name in members if format_by_name(name)] or list(members)
        if len(names) != 1 or names[0].lower().endswith(".zip") or reading.name.count("!") > 3:
            held = listed(names) or "no file"
            raise InputError(f"{reading.name} holds {held}: unpack it, and name the data")
        if members[names[0]].flag_bits & 1:
            raise InputError(f"{reading.name} needs a password: unpack it, and name the data")
        name = "".join(filter(str.isprintable, PurePath(names[0]).name))
        with archive.open(names[0]) as member:
            stream = decompressed(ByteStream(lambda: member.read(PIECE_BYTES)))
            yield from _dispatch(stream, replace(reading, name=f"{reading.name}!{name}"), mark)


def _read_text(stream: ByteStream, claimed: Format | None, reading: Reading, mark: Mark) -> Chunks:
    from tnkf_stream.sources.formats.csv_reader import read_csv
    from tnkf_stream.sources.formats.json_reader import read_json
    from tnkf_stream.sources.formats.text_blocks import as_utf8

    if stream.peek(262, lambda seen: b"\n" in seen)[257:] == b"ustar":
        raise InputError(f"{reading.name} is a tar archive: unpack it, and name the data")
    stream = as_utf8(stream, reading)
    head = stream.peek(PIECE_BYTES, lambda seen: b"\n" in seen.lstrip())
    starts = {"jsonl": _JSON_START, "arff": _ARFF_START, "libsvm": _LIBSVM_START}
    found = next((name for name, start in starts.items() if start.match(head)), claimed)
    format = reading.options.format or found
    if format == "jsonl":
        yield from read_json(stream, reading, mark)
    elif format == "arff":
        from tnkf_stream.sources.formats.arff import read_arff

        yield from read_arff(stream, reading, mark)
    elif format == "libsvm":
        from tnkf_stream.sources.formats.libsvm import read_libsvm

        yield from read_libsvm(stream, reading, mark)
    elif _MARKUP_START.match(head):
        raise InputError(f"{reading.name} is a web page or XML, not a table of data")
    elif format is None and _VOWPAL_START.match(head[:1024]):
        raise InputError(f"{reading.name} is in Vowpal Wabbit's format: save it as libsvm or CSV")
    else:
        yield from read_csv(stream, reading, mark, tabs=format == "tsv")


@contextmanager
def _on_disk(stream: ByteStream) -> Iterator[BinaryIO]:
    """Give a file that can seek, for the formats whose index is at their end."""
    if stream.file is not None:
        yield stream.file
        return
    with tempfile.TemporaryFile(prefix="tnkf-") as copy:
        while piece := stream.read(16 * PIECE_BYTES):
            copy.write(piece)
        copy.flush()
        yield cast(BinaryIO, copy)
