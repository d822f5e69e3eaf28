"""The flags of brokers, of followed files and of the answers that a run passes on."""

import sys
from contextlib import AbstractContextManager, nullcontext, redirect_stdout
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from tnkf_stream_cli.options.groups import Flags


def _option(flag: str, metavar: str | None, text: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=text, rich_help_panel="Streams and answers")


class StreamFlags(Flags):
    follow: Annotated[
        bool, _option("--follow", None, "Go on as the file grows, or as new files come.")
    ] = False
    broker_config: Annotated[
        Path | None,
        _option("--broker-config", "FILE", "The source's client properties: passwords and TLS."),
    ] = None
    start_at: Annotated[
        Literal["earliest", "latest"] | None,
        _option(
            "--start-at", "earliest|latest", "Where a Kafka topic is first read. Default: earliest."
        ),
    ] = None
    emit: Annotated[
        str | None,
        _option(
            "--emit",
            "DEST",
            "Write each row's prediction to a JSON Lines file, a Kafka or MQTT topic, or - for "
            "stdout.",
        ),
    ] = None
    emit_outside: Annotated[
        float | None,
        _option("--emit-outside", "LEVEL", "Emit only rows outside this interval, such as 0.999."),
    ] = None
    emit_config: Annotated[
        Path | None,
        _option(
            "--emit-config",
            "FILE",
            "The destination's client properties. Default: the source's, on the same broker.",
        ),
    ] = None

    def reporting(self) -> AbstractContextManager[object]:
        """Where answers take stdout, the closing report goes to stderr."""
        return redirect_stdout(sys.stderr) if self.emit == "-" else nullcontext()
