"""When the state is copied, so that each row can also be predicted from an earlier one.

Copy c is taken after every 4^(c + 1) rows. Each row scores one copy, which shows how well the
model does that far ahead without anyone having asked.
"""

from tnkf_stream.compiling import inner

MAX_COPIES = 7
# Knuth's multiplier, which scatters successive row numbers.
SCATTER = 2654435761


def copies_wanted(n_rows: int) -> int:
    """Return how many copies to keep. None may be older than an eighth of the stream.

    >>> [copies_wanted(n) for n in (0, 32, 10_000, 10**9)]
    [0, 1, 5, 7]
    """
    return min(max(n_rows.bit_length() - 4, 0) // 2, MAX_COPIES)


@inner
def taken_at(copy: int, n_rows: int) -> int:
    """Return how many rows had been learned when `copy` was last taken."""
    return n_rows >> (2 * copy + 2) << (2 * copy + 2)


@inner
def copy_to_score(n_rows: int, n_copies: int) -> int:
    """Pick a copy by a hash, since taking turns would tie each copy to a few ages."""
    return ((n_rows * SCATTER) >> 12 & 0xFFFFF) % n_copies
