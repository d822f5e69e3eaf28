"""The flags of sockets and of the HTTP service."""

from pathlib import Path
from typing import Annotated, Any

import typer

from tnkf_stream.jobs.requests import Credentials
from tnkf_stream_cli.options.groups import Flags


def _option(flag: str, metavar: str, text: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=text, rich_help_panel="Sockets and serving")


Serve = Annotated[
    str | None,
    _option(
        "--serve",
        "[HOST:]PORT",
        "Answer HTTP queries here while training. Port 0 picks a free one.",
    ),
]
TokenFile = Annotated[
    Path | None,
    _option(
        "--token-file",
        "FILE",
        "A file that holds the token; otherwise TNKF_TOKEN. A server needs one off loopback.",
    ),
]


class AccessFlags(Flags):
    token_file: TokenFile = None
    query_token_file: Annotated[
        Path | None,
        _option(
            "--query-token-file",
            "FILE",
            "A file with a second token, which allows queries only; otherwise TNKF_QUERY_TOKEN.",
        ),
    ] = None
    tls_cert: Annotated[
        Path | None,
        _option(
            "--tls-cert", "FILE", "Speak TLS on HTTP and on tcp://, with this PEM certificate."
        ),
    ] = None
    tls_key: Annotated[
        Path | None,
        _option(
            "--tls-key", "FILE", "The certificate's private key, if it is in a file of its own."
        ),
    ] = None

    def credentials(self) -> Credentials:
        return Credentials(**self.given())
