"""The bound that keeps one wild value from spoiling a running estimate."""

from tnkf_stream.compiling import inner


@inner
def clamp(value: float, reach: float) -> float:
    """Return the nearest number to `value` from −`reach` to `reach`."""
    return max(-reach, min(value, reach))
