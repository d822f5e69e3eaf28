"""`export` and `import`: moving one model between stores."""

from typing import Annotated

import typer

from tnkf_stream.errors import InputError
from tnkf_stream.store.records import DEFAULT_MODEL
from tnkf_stream_cli.options.common import DEFAULT_DB, Db, ModelName, SnapshotId
from tnkf_stream_cli.output.console import say

NewName = Annotated[
    str | None,
    typer.Option("--as", metavar="NAME", help="The copy's name. By default it keeps its name."),
]
Overwrite = Annotated[
    bool, typer.Option("--overwrite", help="Replace a model that already has the copy's name.")
]


def export_model(
    target: Annotated[str, typer.Argument(help="A file to create, or another store.")],
    db: Db = DEFAULT_DB,
    model: ModelName = DEFAULT_MODEL,
    new_name: NewName = None,
    overwrite: Overwrite = False,
    snapshot: SnapshotId = None,
) -> None:
    """Copy one model out of the store. The copy is a store itself.

    With --snapshot, the copy has none of the rows that came after that snapshot.

    Examples:
      tnkf-stream export houses-model.db --db tnkf.db --model houses
      tnkf-stream export last-week.db --snapshot 41
    """
    _copy(db, model, target, new_name, overwrite, snapshot)


def import_model(
    source: Annotated[str, typer.Argument(help="An exported file, or another store.")],
    db: Db = DEFAULT_DB,
    model: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="The model to copy, where the source holds several."),
    ] = None,
    new_name: NewName = None,
    overwrite: Overwrite = False,
) -> None:
    """Copy one model into the store.

    Examples:
      tnkf-stream import houses-model.db --db tnkf.db --as houses
    """
    from tnkf_stream.store.address import parse_address
    from tnkf_stream.store.reader import list_snapshots

    if model is None:
        names = sorted({info.model for info in list_snapshots(source)}) or [DEFAULT_MODEL]
        if len(names) > 1:
            raise InputError(
                f"{parse_address(source)} holds {len(names)} models: choose one with --model "
                f"({', '.join(map(repr, names[:10]))})"
            )
        model = names[0]
    _copy(source, model, db, new_name, overwrite)


def _copy(
    source: str,
    model: str,
    target: str,
    new_name: str | None,
    overwrite: bool,
    snapshot: int | None = None,
) -> None:
    from tnkf_stream.store.address import parse_address
    from tnkf_stream.store.transfer import copy_model
    from tnkf_stream.store.writer import ModelExistsError

    name = model if new_name is None else new_name
    try:
        copy = copy_model(source, model, target, name, overwrite=overwrite, snapshot=snapshot)
    except ModelExistsError:
        raise InputError(
            f"model {name!r} in {parse_address(target)} exists: pass --overwrite to replace it, "
            "or --as to give the copy another name"
        ) from None
    say(f"Copied model {model!r} ({copy.rows:,} rows) to {name!r} in {parse_address(target)}.")
