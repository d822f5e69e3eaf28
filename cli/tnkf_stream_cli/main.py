"""The entry point: the list of commands, and the one place where errors become messages."""

import gc
import io
import os
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated

import typer

from tnkf_stream import __version__
from tnkf_stream.errors import TNKFError
from tnkf_stream_cli.commands.compile import compile_ahead
from tnkf_stream_cli.commands.forecast import forecast
from tnkf_stream_cli.commands.info import info
from tnkf_stream_cli.commands.pin import pin
from tnkf_stream_cli.commands.plot import plot
from tnkf_stream_cli.commands.predict import predict
from tnkf_stream_cli.commands.prune import prune
from tnkf_stream_cli.commands.resume import resume
from tnkf_stream_cli.commands.rollback import rollback
from tnkf_stream_cli.commands.score import score
from tnkf_stream_cli.commands.send import send
from tnkf_stream_cli.commands.serve import serve
from tnkf_stream_cli.commands.snapshots import snapshots
from tnkf_stream_cli.commands.train import train
from tnkf_stream_cli.commands.transfer import export_model, import_model
from tnkf_stream_cli.commands.tune import tune
from tnkf_stream_cli.help import QuickHelpGroup, SectionedCommand
from tnkf_stream_cli.output.console import notices, say
from tnkf_stream_cli.process import exit_on_signals, speed_up

PROGRAM = "tnkf-stream"
INTERRUPTED, BROKEN_PIPE = 130, 141  # As a shell reports SIGINT and SIGPIPE.

COMMANDS: dict[str, Callable[..., None]] = {
    "train": train,
    "resume": resume,
    "score": score,
    "predict": predict,
    "forecast": forecast,
    "info": info,
    "snapshots": snapshots,
    "pin": pin,
    "rollback": rollback,
    "prune": prune,
    "plot": plot,
    "tune": tune,
    "send": send,
    "serve": serve,
    "export": export_model,
    "import": import_model,
    "compile": compile_ahead,
}

app = typer.Typer(
    cls=QuickHelpGroup,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
for _name, _command in COMMANDS.items():
    app.command(_name, cls=SectionedCommand)(_command)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"{PROGRAM} {__version__}")
        raise typer.Exit


@app.callback()
def _program(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Learn a stream row by row, and predict with error bars.

    \b
    Examples:
      tnkf-stream train houses.parquet --db houses.db
      tnkf-stream predict new.parquet --db houses.db -o prices.csv
    """


def execute(arguments: Sequence[str]) -> int:
    """Run one command and return its exit status."""
    try:
        with notices():
            status = app(list(arguments), prog_name=PROGRAM, standalone_mode=False)
        sys.stdout.flush()
    except typer.TyperException as error:
        return _fail(error.format_message(), error.exit_code)
    except KeyboardInterrupt:
        return INTERRUPTED
    except typer.Abort as error:
        # Typer takes any EOFError for a user who left a prompt, and no command has one.
        if isinstance(cause := error.__context__, EOFError):
            return _fail_unexpectedly(cause)
        return INTERRUPTED
    except (BrokenPipeError, SystemExit) as error:
        # Typer turns a broken pipe into SystemExit.
        if not isinstance(error.__context__ or error, BrokenPipeError):
            raise
        return BROKEN_PIPE
    except TNKFError as error:
        return _fail(str(error))
    except MemoryError:
        return _fail("out of memory: try fewer features, or a lower --rank or --n-basis")
    except OSError as error:
        return _fail(
            ": ".join(str(part) for part in (error.filename, error.strerror or error) if part)
        )
    except Exception as error:
        return _fail_unexpectedly(error)
    return status if isinstance(status, int) else 0


def _fail_unexpectedly(error: Exception) -> int:
    if os.environ.get("TNKF_TRACEBACK"):
        raise error
    return _fail(f"unexpected {type(error).__name__}: {error} (TNKF_TRACEBACK=1 shows where)")


def _fail(message: str, status: int = 1) -> int:
    say("Error: " + " ".join(line.strip() for line in message.splitlines()))
    return status


def main() -> None:
    if sys.stdout is None:  # The command was started with it closed.
        sys.stdout = Path(os.devnull).open("w")  # noqa: SIM115
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    exit_on_signals()
    speed_up(next(iter(sys.argv[1:]), None))
    status = execute(sys.argv[1:])
    gc.freeze()  # Collecting numba's and SQLAlchemy's objects would only delay the exit.
    for stream in filter(None, (sys.__stdout__, sys.__stderr__)):
        try:
            stream.flush()
        except OSError:  # Python would try again as it exits, and complain.
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
    sys.exit(status)
