"""Long work as a generator that yields the share that is done, so that it can be spread out."""

from collections.abc import Generator
from typing import TypeVar

Result = TypeVar("Result")


def within(
    start: float, stop: float, work: Generator[float, None, Result]
) -> Generator[float, None, Result]:
    """Run `work` as the stretch of the whole from `start` to `stop`.

    >>> list(within(0.5, 1.0, (share for share in (0.0, 0.5))))
    [0.5, 0.75]
    """
    while True:
        try:
            yield start + (stop - start) * next(work)
        except StopIteration as end:
            result: Result = end.value
            return result
