"""The options that several commands share, and the checks of how they combine."""

from typing import Annotated, Literal

import typer

from tnkf_stream.errors import InputError
from tnkf_stream.sources.rows.options import ReadOptions
from tnkf_stream.sources.sockets.addresses import is_live, is_socket

DEFAULT_DB = "tnkf.db"
DEFAULT_SNAPSHOT_SECONDS = 30.0

COLUMNS_PANEL = "Columns"
SNAPSHOTS_PANEL = "Snapshots"

Data = Annotated[str, typer.Argument(help="A file, folder or glob, or - for stdin.")]
Db = Annotated[
    str,
    typer.Option("--db", metavar="PATH|URL", help="The store: a SQLite file or a database URL."),
]
ModelName = Annotated[
    str, typer.Option("--model", metavar="NAME", help="Which of the store's models.")
]
SnapshotId = Annotated[
    int | None,
    typer.Option("--snapshot", metavar="ID", min=1, help="Use this snapshot, not the newest."),
]
AsJson = Annotated[bool, typer.Option("--json", help="Print the result as one JSON object.")]
Quiet = Annotated[
    bool, typer.Option("--quiet", "-q", help="Show only warnings and errors on stderr.")
]
Limit = Annotated[
    int | None, typer.Option("--limit", metavar="N", min=0, help="Stop after reading N rows.")
]
Shuffle = Annotated[
    bool, typer.Option("--shuffle", help="Learn the rows in a random order, set by the seed.")
]
OnError = Annotated[
    Literal["skip", "fail"] | None,
    typer.Option(
        "--on-error",
        metavar="skip|fail",
        help="Count a row that cannot be used and go on (the default), or stop at the first.",
    ),
]

Target = Annotated[
    str | None,
    typer.Option(
        "--target",
        metavar="COLUMN",
        help="The column to predict. Default: the last that is usable.",
        rich_help_panel=COLUMNS_PANEL,
    ),
]
KnownTarget = Annotated[
    str | None,
    typer.Option(
        "--target", metavar="COLUMN", help="The target's name here, if it is not the model's."
    ),
]
Task = Annotated[
    Literal["regression", "classification"] | None,
    typer.Option(
        "--task",
        metavar="TASK",
        help="regression or classification. Default: inferred from the target.",
        rich_help_panel=COLUMNS_PANEL,
    ),
]
Features = Annotated[
    list[str] | None,
    typer.Option(
        "--features",
        metavar="A,B",
        help="Learn from these columns only.",
        rich_help_panel=COLUMNS_PANEL,
    ),
]
Ignore = Annotated[
    list[str] | None,
    typer.Option(
        "--ignore", metavar="A,B", help="Leave these columns out.", rich_help_panel=COLUMNS_PANEL
    ),
]
Categorical = Annotated[
    list[str] | None,
    typer.Option(
        "--categorical",
        metavar="A,B",
        help="The numbers in these columns are codes, not quantities.",
        rich_help_panel=COLUMNS_PANEL,
    ),
]

SnapshotEvery = Annotated[
    int | None,
    typer.Option(
        "--snapshot-every",
        metavar="N",
        min=1,
        help="Take a snapshot every N rows learned.",
        rich_help_panel=SNAPSHOTS_PANEL,
    ),
]
SnapshotSeconds = Annotated[
    float | None,
    typer.Option(
        "--snapshot-seconds",
        metavar="S",
        min=0,
        help=f"Take a snapshot S seconds after the last. Default: {DEFAULT_SNAPSHOT_SECONDS:g}.",
        rich_help_panel=SNAPSHOTS_PANEL,
    ),
]
Keep = Annotated[
    int | None,
    typer.Option(
        "--keep",
        metavar="N",
        min=1,
        help="How many snapshots to keep. Default: 3.",
        rich_help_panel=SNAPSHOTS_PANEL,
    ),
]


def check_live(source: str | None, on_error: str | None, how: ReadOptions, shuffle: bool) -> None:
    """Refuse what a live source cannot honour."""
    if source is None or not is_live(source):
        return
    if shuffle:
        raise InputError("--shuffle needs a file: a live stream is learned as it comes")
    if is_socket(source) and on_error == "fail":
        raise InputError("--on-error fail would let one producer stop a socket for all others")
    if is_socket(source) and how != ReadOptions():
        raise InputError("the options for reading files do not apply to a socket")


def check_keyed(key: str | None, *placing: object) -> None:
    if key is None and any(flag is not None for flag in placing):
        raise InputError("--workers, --ray-address and --memory-mb need a model with --key")


def refuse_socket(source: str) -> None:
    if is_socket(source):
        raise InputError("only train and resume read a socket; `serve` answers live queries")
