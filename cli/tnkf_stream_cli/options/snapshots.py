"""The flags that say when a run takes snapshots, and which of them stay."""

from typing import Annotated, Any

import typer

from tnkf_stream.store.records import DEFAULT_SNAPSHOT_SECONDS
from tnkf_stream_cli.options.groups import Flags


def _option(flag: str, metavar: str, least: int, text: str) -> Any:
    return typer.Option(
        flag, metavar=metavar, min=least, help=text, rich_help_panel="Taking snapshots"
    )


class SnapshotFlags(Flags):
    """The fields are named as the options that a run keeps."""

    snapshot_every: Annotated[
        int | None,
        _option("--snapshot-every", "N", 1, "Take a snapshot at each multiple of N rows learned."),
    ] = None
    snapshot_seconds: Annotated[
        float | None,
        _option(
            "--snapshot-seconds",
            "S",
            0,
            "Take a snapshot S seconds after the last, if anything has changed. "
            f"Default: {DEFAULT_SNAPSHOT_SECONDS:g}; up to an hour for a live stream.",
        ),
    ] = None
    keep: Annotated[
        int | None,
        _option("--keep", "N", 1, "Keep only the newest N. Default: a thinning history."),
    ] = None
