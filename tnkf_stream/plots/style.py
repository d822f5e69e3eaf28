"""The look that all panels share, and the rule that a user's text is drawn as it is."""

import io
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from tnkf_stream.arrays import Floats
from tnkf_stream.notices import logger

LINE, BAND, GUIDE, DOT, MISS = "#1f5fa8", "#b9d2ee", "#8a8a8a", "#333333", "#d1492e"
MARGIN = 0.008  # Of the page's width.
ROUND_STEPS = (1, 2, 5, 10)

_SETTINGS = {
    "text.parse_math": False,  # A column may well be named "$ per $".
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.useoffset": False,
    "grid.color": "#ececec",
    "legend.fontsize": 8,
    "legend.edgecolor": "none",
    "figure.constrained_layout.use": True,
    "figure.constrained_layout.w_pad": 0.1,
    "figure.constrained_layout.h_pad": 0.06,
    "savefig.dpi": 120,
}


@contextmanager
def styled() -> Iterator[None]:
    """Draw and save inside this. It sets the user's matplotlibrc aside, which may turn TeX on."""
    with matplotlib.style.context(["default", _SETTINGS]):
        yield


def rendered(draw: Callable[[], Figure], file_format: str) -> bytes:
    """Return what `draw` makes, as a "png", "svg" or "pdf" file."""
    picture = io.BytesIO()
    with styled(), warnings.catch_warnings(record=True) as caught, np.errstate(all="ignore"):
        warnings.simplefilter("always")
        draw().savefig(picture, format=file_format)
    if any("missing from font" in str(warning.message) for warning in caught):
        logger.warning("The font lacks some characters of your names; they are drawn as boxes.")
    return picture.getvalue()


def plain(text: object, limit: int = 30) -> str:
    r"""Return a name as one short line. A control character would make an SVG file invalid.

    >>> plain("a\tb"), plain("temperature", 5)
    ('a\\tb', 'temp…')
    """
    line = "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))
    return line if len(line) <= limit else line[: limit - 1] + "…"


def rows_axis(axes: Axes) -> None:
    axes.set_xlabel("rows learned")
    axes.xaxis.set_major_locator(MaxNLocator(6, steps=ROUND_STEPS, integer=True))
    axes.xaxis.set_major_formatter("{x:,.0f}")


def percent_axis(axis: Axis) -> None:
    axis.set_major_formatter(FuncFormatter(lambda share, _: f"{100 * share:g}%"))


def log_if_wide(axes: Axes, values: Floats) -> None:
    """Use a log scale for positive values that span more than a factor of 20."""
    known = values[np.isfinite(values)]
    if len(known) and 0 < known.min() < known.max() / 20:
        axes.set_yscale("log")
        if known.min() > known.max() / 500:
            axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        # The usual labels of a log scale are mathtext, which is off.
        axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axes.yaxis.set_minor_formatter(NullFormatter())
