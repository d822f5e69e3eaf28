"""The flags that give columns their roles."""

from typing import Annotated, Any, Literal

import typer

from tnkf_stream_cli.options.groups import Flags


def _option(flag: str, metavar: str, text: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=text, rich_help_panel="Columns")


class ColumnFlags(Flags):
    """The fields are named as those of `Settings`."""

    target: Annotated[
        str | None,
        _option("--target", "COLUMN", "The column to predict. Default: the last that is usable."),
    ] = None
    task: Annotated[
        Literal["regression", "classification"] | None,
        _option(
            "--task", "TASK", "regression or classification. Default: inferred from the target."
        ),
    ] = None
    features: Annotated[
        list[str] | None, _option("--features", "A,B", "Learn from these columns only.")
    ] = None
    ignore: Annotated[list[str] | None, _option("--ignore", "A,B", "Leave these columns out.")] = (
        None
    )
    categorical: Annotated[
        list[str] | None,
        _option("--categorical", "A,B", "The numbers in these columns are codes, not quantities."),
    ] = None
    key: Annotated[
        str | None, _option("--key", "COLUMN", "Keep one model for each value of this column.")
    ] = None
    weight: Annotated[
        str | None, _option("--weight", "COLUMN", "How much each row counts; 0 leaves it out.")
    ] = None
    time: Annotated[
        str | None,
        _option(
            "--time",
            "COLUMN",
            "The dates or numbers that tell the time. Default: a date that advances.",
        ),
    ] = None
    series: Annotated[
        list[str] | None,
        _option(
            "--series", "A,B", "The columns that name a row's series. Default: they are found."
        ),
    ] = None
    periods: Annotated[
        str | None,
        _option(
            "--periods", "P,Q", "The lengths of the cycles, in steps. Default: they are found."
        ),
    ] = None
    holidays: Annotated[
        str | None,
        _option("--holidays", "CODE", "Know the public holidays of a country, as in GB or US-CA."),
    ] = None
