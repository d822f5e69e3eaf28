"""How much one row may hold. Each bound is far above what tables really have."""

from tnkf_stream.errors import InputError

MAX_COLUMNS = 16_384  # As many as a spreadsheet has.
MAX_LINE_BYTES = 16 * 2**20  # One cell may fill it.


def check_width(n_columns: int, where: str) -> None:
    if n_columns > MAX_COLUMNS:
        raise InputError(f"{where} has more than {MAX_COLUMNS:,} columns, which is the limit")
