"""The kernels of one feature, as functions of distance and of frequency."""

import numpy as np

from tnkf_stream.arrays import Floats

KERNELS = ("matern52", "rbf")


def similarity(kernel: str, distance: Floats) -> Floats:
    """Return the kernel at distances given in widths.

    >>> similarity("rbf", np.array([0.0, 1.0])).round(3)
    array([1.   , 0.607])
    """
    if kernel == "rbf":
        return np.exp(-0.5 * distance**2)
    reach = np.sqrt(5) * np.abs(distance)
    return np.asarray((1 + reach + reach**2 / 3) * np.exp(-reach))


def spectrum(kernel: str, frequency: Floats) -> Floats:
    """Return the spectral density of the kernel of width 1 at angular frequencies."""
    if kernel == "rbf":
        return np.asarray(np.sqrt(2 * np.pi) * np.exp(-0.5 * frequency**2))
    return np.asarray(16 / 3 * 5**2.5 / (5 + frequency**2) ** 3)
