"""The options for a model for each key, shared by several commands."""

from typing import Annotated

import typer

from tnkf_stream.training.models.keyed.placement import DEFAULT_MEMORY_MB, Placement

_PANEL = "A model for each key"

Key = Annotated[
    str | None,
    typer.Option(
        "--key",
        metavar="COLUMN",
        help="Keep one model for each value of this column.",
        rich_help_panel=_PANEL,
    ),
]
MemoryBudget = Annotated[
    int | None,
    typer.Option(
        "--memory-mb",
        min=1,
        metavar="MB",
        help="Memory for the recently used models, in each process; the rest wait in the store. "
        f"Default: {DEFAULT_MEMORY_MB}.",
        rich_help_panel=_PANEL,
    ),
]
Workers = Annotated[
    int | None,
    typer.Option(
        "--workers",
        min=1,
        metavar="N",
        help="Spread the work over N Ray workers (needs the ray extra).",
        rich_help_panel=_PANEL,
    ),
]
RayAddress = Annotated[
    str | None,
    typer.Option(
        "--ray-address",
        metavar="HOST:PORT",
        help="Join this Ray cluster instead of starting a local one. "
        "Without --workers, take one worker for each of its CPUs.",
        rich_help_panel=_PANEL,
    ),
]


def placement(
    workers: int | None = None, ray_address: str | None = None, memory_mb: int | None = None
) -> Placement:
    """Turn the options into where a keyed model's learners live."""
    if workers is None and ray_address is None:
        return Placement(memory_mb)
    from tnkf_stream.cluster.placement import RayPlacement

    return RayPlacement(memory_mb, workers, ray_address)
