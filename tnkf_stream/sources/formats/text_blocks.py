"""Text in any encoding, as blocks of whole UTF-8 lines."""

import codecs
from collections.abc import Callable

from tnkf_stream.errors import InputError
from tnkf_stream.sources.formats.byte_streams import ByteStream
from tnkf_stream.sources.rows.limits import MAX_LINE_BYTES
from tnkf_stream.sources.rows.reading import Reading

SAMPLE_BYTES = 2**20
_SAMPLE_LINES = 20

_MARKS = {  # The longer first: UTF-32's mark starts with UTF-16's.
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
_CONTROLS = bytes([*range(1, 9), *range(14, 26), 127])
# What `surrogateescape` makes of each byte that is not UTF-8, and what Windows means by it.
_AS_WINDOWS = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", errors="ignore") or chr(byte)
    for byte in range(128, 256)
}


def as_utf8(stream: ByteStream, reading: Reading) -> ByteStream:
    """Pass over a byte-order mark, and recode what it or `--encoding` says is not UTF-8."""
    head = stream.peek(1024, _has_lines(1))
    mark = next((mark for mark in _MARKS if head.startswith(mark)), b"")
    encoding = _MARKS.get(mark) or reading.options.encoding or _unmarked(head)
    stream.drop(len(mark))
    if encoding != "utf-8":
        stream = _recoded(stream, encoding, reading)
        head = stream.peek(1024, _has_lines(1))
    n_controls = len(head) - len(head.translate(None, _CONTROLS))
    if n_controls > max(2, 0.03 * len(head)) or head.count(0) > 0.5 * len(head):
        raise InputError(f"{reading.name} is not Parquet, Arrow or text: its bytes are unknown")
    return stream


def peek_lines(stream: ByteStream, size: int, where: str, at_least: int = 1) -> tuple[bytes, bool]:
    """Look at about `size` bytes of whole lines, and say whether they are the last.

    For `at_least` lines it looks further, up to the limit of a line's length.
    """
    while True:
        data = stream.peek(size, _has_lines(at_least))
        if stream.ends_within(len(data)):
            return data, True
        # A carriage return at the very end may be half of a line end.
        end = max(data.rfind(b"\n"), data.rfind(b"\r", 0, -1)) + 1
        if end and (size > MAX_LINE_BYTES or _has_lines(at_least)(data[:end])):
            return data[:end], False
        if size > MAX_LINE_BYTES:
            raise InputError(
                f"{where}: a line is longer than {MAX_LINE_BYTES // 2**20} MiB, which is the limit"
            )
        size = min(4 * size, MAX_LINE_BYTES + 2)


def peek_sample(stream: ByteStream, reading: Reading, n_needed: int) -> tuple[bytes, bool]:
    """Look at the lines from which a file's layout and spellings are decided.

    From a slow pipe, `n_needed` lines will do.
    """
    sample, is_all = peek_lines(stream, SAMPLE_BYTES, reading.name)
    if len(sample) < SAMPLE_BYTES // 2 and stream.file is None and not is_all:
        return peek_lines(stream, SAMPLE_BYTES, reading.name, n_needed)
    return peek_lines(stream, SAMPLE_BYTES, reading.name, _SAMPLE_LINES)


def decode(line: bytes, number: int, reading: Reading) -> str:
    """Read a line as UTF-8, and any byte that is not as Windows-1252."""
    try:
        return line.decode()
    except UnicodeDecodeError:
        if reading.options.encoding == "utf-8":
            raise InputError(
                f"{reading.name} line {number} is not UTF-8: give another --encoding"
            ) from None
    if (known := reading.options.known) and known.encoding and not known.encoding.startswith("utf"):
        return line.decode(known.encoding, errors="replace")
    reading.notice(
        "encoding",
        f"line {number} is not UTF-8, so such bytes are read as Windows-1252; "
        "--encoding names another code page",
    )
    return line.decode(errors="surrogateescape").translate(_AS_WINDOWS)


def _has_lines(count: int) -> Callable[[bytes | bytearray], bool]:
    return lambda data: data.count(b"\n") >= count or data.count(b"\r", 0, -1) >= count


def _unmarked(head: bytes) -> str:
    """In UTF-16, every other byte of digits and delimiters is zero."""
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > 0.3 * len(head) and min(even, odd) < 0.05 * len(head):
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def _recoded(stream: ByteStream, encoding: str, reading: Reading) -> ByteStream:
    decoder = codecs.getincrementaldecoder(encoding)()

    def pull() -> bytes | None:
        while (piece := stream.read_some()) is not None:
            try:
                recoded = decoder.decode(piece, final=not piece).encode()
            except UnicodeError as error:
                raise InputError(
                    f"{reading.name} is not {encoding} throughout "
                    f"({getattr(error, 'reason', error)}): it is cut short, or needs another "
                    "--encoding"
                ) from None
            if recoded or not piece:
                return recoded
        return None

    return ByteStream(pull)
