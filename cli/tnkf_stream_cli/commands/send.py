"""`tnkf-stream send`."""

import hashlib
import itertools
import json
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from tnkf_stream.errors import InputError
from tnkf_stream.notices import logger
from tnkf_stream.sources.sockets.addresses import is_broker
from tnkf_stream_cli.options.common import AsJson, Limit, Quiet
from tnkf_stream_cli.options.groups import takes_groups
from tnkf_stream_cli.options.live import TokenFile
from tnkf_stream_cli.options.reading import ReadingFlags
from tnkf_stream_cli.output.console import count_rows, print_json, set_quiet
from tnkf_stream_cli.output.progress import show_progress

if TYPE_CHECKING:
    import pyarrow as pa

    from tnkf_stream.sources.rows.batch import Batch, Source
    from tnkf_stream.sources.sockets.client import InformedClient
    from tnkf_stream.training.live.expecting import RowCheck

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

    --limit counts from the source's start, with the rows that the server already has. Under one
    --producer, a pipe that begins with the same row goes on where it stopped; any other is new.

    \b
    Examples:
      tnkf-stream send data.parquet tcp://127.0.0.1:9000
      tnkf-stream send log.csv unix://rows.sock --producer till-7
    """
    from tnkf_stream.sources.files.opening import open_source
    from tnkf_stream.sources.sockets.access import read_token
    from tnkf_stream.sources.sockets.client import InformedClient
    from tnkf_stream.training.live.expecting import RowCheck
    from tnkf_stream_cli.output.reports import SendReport

    set_quiet(quiet)
    if is_broker(source) or is_broker(address):
        raise InputError("`send` goes from a file to a socket; `train` itself reads a broker")
    options = reading.options()
    with ExitStack() as stack:
        # Opened twice: for its name, and to be read in the way that the server then asks for.
        with closing(open_source(source, options)) as rows:
            name = _name_file(rows) if producer is None and rows.rereadable else producer
        token = read_token(token_file)
        connect = partial(InformedClient, address, token=token, tls=tls_ca or tls, timeout=timeout)
        client = stack.enter_context(connect(producer=name))
        check = RowCheck(client.greeting, rows.name)
        rows = stack.enter_context(closing(open_source(source, check.read_options(options))))
        batches = _batches(rows, limit)
        if producer is not None and not rows.rereadable:
            client, batches = _client_of_pipe(connect, client, batches, producer)
            stack.enter_context(client)
        before = client.acknowledged
        _send_all(rows, batches, client, check)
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
        logger.info("Sent %s%s", count_rows(sent), earlier)


def _batches(rows: "Source", limit: int | None) -> Iterator["Batch"]:
    """Yield the first `limit` rows. An empty batch means that a pipe has paused."""
    left = float("inf") if limit is None else limit
    while left and (batch := rows.read(int(min(_READ_ROWS, left)))) is not None:
        left -= batch.rows.num_rows
        yield batch


def _client_of_pipe(
    connect: Callable[..., "InformedClient"],
    client: "InformedClient",
    batches: Iterator["Batch"],
    producer: str,
) -> tuple["InformedClient", Iterator["Batch"]]:
    """Connect under the name that counts these rows. Return the batches too, all still unread."""
    # A restarted pipe may bring its rows again, as `cat` does, or only new ones, as `tail -f` does.
    # Its first row tells which, unless the name already counts rows that came another way.
    if not client.acknowledged:
        client.close()
        first_row, batches = _peek_first_row(batches)
        client = connect(producer=_digest("pipe", [producer, first_row]))
    if client.acknowledged:
        logger.warning(
            "Passing over the pipe's first %s rows, as the server has that many from this "
            "producer. If they are new rows, send them under another --producer NAME.",
            f"{client.acknowledged:,}",
        )
    return client, batches


def _peek_first_row(batches: Iterator["Batch"]) -> tuple[dict[str, str], Iterator["Batch"]]:
    """Spell the first row with a value, in a way that the types of its batch do not change."""
    from tnkf_stream.features.keys import key_text

    held = []
    for batch in batches:
        held += [batch] if batch.rows.num_rows else []
        for place in range(batch.rows.num_rows):
            row = batch.rows.slice(place, 1)
            cells = zip(row.schema.names, map(_first_cell, row.columns), strict=True)
            if texts := {name: text for name, cell in cells if (text := key_text(cell))}:
                return texts, itertools.chain(held, batches)
    return {}, iter(held)


def _first_cell(column: "pa.Array") -> object:
    try:
        return column[0].as_py()
    except (OverflowError, ValueError):  # A time that Python cannot hold.
        return column[0].value


def _name_file(rows: "Source") -> str:
    """Name a file by where it is and what it holds."""
    position = rows.position()
    return _digest("send", [position.get(p) for p in ("root", "pattern", "file", "fingerprint")])


def _digest(kind: str, identity: object) -> str:
    digest = hashlib.sha256(json.dumps(identity, sort_keys=True).encode())
    return f"{kind}-{digest.hexdigest()[:32]}"


def _send_all(
    rows: "Source", batches: Iterator["Batch"], client: "InformedClient", check: "RowCheck"
) -> None:
    """Pass over the rows that the server has, and send the others. Fail if none is of use."""
    skip, read, n_unusable, first = client.acknowledged, 0, 0, ""
    with show_progress(rows.total_rows, lambda: (client.acknowledged, {})) as progress:
        for batch in batches:
            n_rows = batch.rows.num_rows
            fresh = batch.slice(min(max(skip - read, 0), n_rows), n_rows)
            read += n_rows
            # Such rows go too, so that the server counts them as skipped.
            for row, why in sorted(check.unusable(fresh).items()):
                first = first or f"{fresh.where(row)}: {why}"
                if (n_unusable := n_unusable + 1) <= _REJECTIONS_SHOWN:
                    logger.warning("%s: %s", fresh.where(row), why)
            if n_rows:
                client.send(fresh.rows)
            else:  # A pipe has paused. A server that went down meanwhile needs the last rows again.
                client.flush()
            progress()
        client.flush()
    if n_unusable == read - skip > 0:
        raise InputError(f"the server can learn none of the rows that were sent; {first}")
    if n_unusable > _REJECTIONS_SHOWN:
        logger.warning("The server will skip %s rows in all", f"{n_unusable:,}")
