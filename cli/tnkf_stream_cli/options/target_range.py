"""The flag that says which targets are possible."""

from typing import Annotated

import typer

TargetRangeText = Annotated[
    str | None,
    typer.Option(
        "--target-range",
        metavar="LOW,HIGH",
        help="Skip rows whose target is outside, and keep answers and intervals inside. "
        "An end that is left out is open. The model keeps it.",
        rich_help_panel="Columns",
    ),
]
