"""The single flags that several commands share, and the group that says which rows count."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from tnkf_stream.errors import InputError
from tnkf_stream.sources.sockets.addresses import is_endless
from tnkf_stream_cli.options.groups import Flags

DEFAULT_DB = "tnkf.db"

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
    bool, typer.Option("--shuffle", help="Learn a file's rows in a random order, set by the seed.")
]
KnownTarget = Annotated[
    str | None,
    typer.Option(
        "--target", metavar="COLUMN", help="The target's name here, if it is not the model's."
    ),
]


class RowFlags(Flags):
    limit: Limit = None
    on_error: Annotated[
        Literal["skip", "fail"] | None,
        typer.Option(
            "--on-error",
            metavar="skip|fail",
            help="Count a row that cannot be used and go on (the default), or stop at the first.",
        ),
    ] = None
    rejects: Annotated[
        Path | None,
        typer.Option(
            "--rejects",
            metavar="FILE",
            help="Append each skipped row, with its place and reason, to this JSON Lines file.",
        ),
    ] = None


def refuse_socket(source: str) -> None:
    if is_endless(source):
        raise InputError("only train and resume read a socket or a broker; `serve` answers queries")
