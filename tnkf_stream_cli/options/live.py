"""The flags of sockets and of the HTTP service, shared by several commands."""

from pathlib import Path
from typing import Annotated

import typer

_PANEL = "Sockets and serving"

Serve = Annotated[
    str | None,
    typer.Option(
        "--serve",
        metavar="[HOST:]PORT",
        help="Answer HTTP queries here while training. Port 0 picks a free one.",
        rich_help_panel=_PANEL,
    ),
]
TokenFile = Annotated[
    Path | None,
    typer.Option(
        "--token-file",
        metavar="FILE",
        help="A file that holds the token; otherwise TNKF_TOKEN. A server needs one off loopback.",
        rich_help_panel=_PANEL,
    ),
]
TlsCert = Annotated[
    Path | None,
    typer.Option(
        "--tls-cert",
        metavar="FILE",
        help="Speak TLS on HTTP and on tcp://, with this PEM certificate.",
        rich_help_panel=_PANEL,
    ),
]
TlsKey = Annotated[
    Path | None,
    typer.Option(
        "--tls-key",
        metavar="FILE",
        help="The certificate's private key, if it is in a file of its own.",
        rich_help_panel=_PANEL,
    ),
]
