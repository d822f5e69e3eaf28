"""`tnkf-stream send`."""

import hashlib
import json
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from tnkf_stream.errors import InputError
from tnkf_stream.notices import logger
from tnkf_stream_cli.options.common import AsJson, Limit, Quiet
from tnkf_stream_cli.options.groups import takes_groups
from tnkf_stream_cli.options.live import TokenFile
from tnkf_stream_cli.options.reading import ReadingFlags
from tnkf_stream_cli.output.console import print_json, set_quiet
from tnkf_stream_cli.output.progress import show_progress

if TYPE_CHECKING:
    from tnkf_stream.sources.rows.batch import Source
    from tnkf_stream.sources.sockets.client import StreamClient

_READ_ROWS = 4096
_REJECTIONS_SHOWN = 5


@takes_groups
def send(
    source: Annotated[
        str, typer.Argument(metavar="SOURCE", help="A file, a folder, a glob, or - for stdin.")
    ],
    address: Annotated[
        str, typer.Argument(metavar="ADDRESS", help="tcp://HOST:PORT or unix://PATH.")
    ],
    producer: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="The name under which the server counts these rows. Default: one made from the "
            "file's path and content, so that a second run sends only what the first did not.",
        ),
    ] = None,
    limit: Limit = None,
    timeout: Annotated[
        float, typer.Option(metavar="S", help="Give up after S seconds without progress.")
    ] = 60.0,
    token_file: TokenFile = None,
    tls: Annotated[
        bool, typer.Option("--tls", help="Speak TLS, and trust the system's authorities.")
    ] = False,
    tls_ca: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Speak TLS, and trust this PEM certificate."),
    ] = None,
    *,
    reading: ReadingFlags,
    as_json: AsJson = False,
    quiet: Quiet = False,
) -> None:
    """Send rows to a training run's socket, each exactly once.

    \b
    Examples:
      tnkf-stream send data.parquet tcp://127.0.0.1:9000
      tnkf-stream send log.csv unix://rows.sock --producer till-7
    """
    from tnkf_stream.sources.files.opening import open_source
    from tnkf_stream.sources.sockets.access import read_token
    from tnkf_stream.sources.sockets.client import StreamClient
    from tnkf_stream_cli.output.reports import SendReport

    set_quiet(quiet)
    options = reading.options()
    with (
        closing(open_source(source, options)) as rows,
        StreamClient(
            address,
            producer=_name(rows) if producer is None else producer,
            token=read_token(token_file),
            tls=tls_ca or tls,
            timeout=timeout,
        ) as client,
    ):
        before = client.acknowledged
        _send_all(rows, client, limit)
    sent = client.acknowledged - before
    if as_json:
        print_json(SendReport(rows=sent, acknowledged=client.acknowledged).model_dump())
    elif before and not sent:
        logger.warning(
            "Sent nothing: the server already has %s rows from this producer. "
            "A new --producer NAME sends them again.",
            f"{before:,}",
        )
    else:
        earlier = f", after {before:,} that the server already had" if before else ""
        logger.info("Sent %s rows%s", f"{sent:,}", earlier)


def _name(rows: "Source") -> str | None:
    """Name a file by where it is and what it holds. A pipe has nothing to go by."""
    if not rows.rereadable:
        return None
    position = rows.position()
    identity = [position.get(part) for part in ("root", "pattern", "file", "fingerprint")]
    return "send-" + hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()[:32]


def _require_target(target: str, names: list[str], source: str) -> None:
    """Refuse data of which the server would acknowledge every row, and then skip it."""
    from tnkf_stream.notices import listed, quoted
    from tnkf_stream.sources.rows.names import loose

    if loose(target) not in map(loose, names):
        raise InputError(
            f"the server learns {quoted(target)}, but {source} has only {listed(names)}"
        )


def _send_all(rows: "Source", client: "StreamClient", limit: int | None) -> None:
    """Pass over the rows that the server has, and send the others."""
    skip, read, rejected = client.acknowledged, 0, 0
    end = float("inf") if limit is None else skip + limit
    with show_progress(rows.total_rows, lambda: (client.acknowledged, {})) as progress:
        while read < end and (batch := rows.read(int(min(_READ_ROWS, end - read)))) is not None:
            n_rows = batch.rows.num_rows
            fresh = batch.slice(min(max(skip - read, 0), n_rows), n_rows)
            if client._target is not None and not read and n_rows > len(batch.rejected):
                _require_target(client._target, batch.rows.schema.names, rows.name)
            read += n_rows
            # A row that cannot be read goes as nulls, so that the server counts it as skipped.
            for row in fresh.rejected[: max(_REJECTIONS_SHOWN - rejected, 0)]:
                logger.warning("%s: %s", row.where, row.reason)
            rejected += len(fresh.rejected)
            if n_rows:
                client.send(fresh.rows)
            else:  # A pipe has paused. A server that went down meanwhile needs the last rows again.
                client.flush()
            progress()
        client.flush()
    if rejected > _REJECTIONS_SHOWN:
        logger.warning("%s rows in all could not be read", f"{rejected:,}")
