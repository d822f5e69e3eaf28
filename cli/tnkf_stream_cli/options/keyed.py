"""The flags that say where the learners of a keyed model, or of a search, live."""

from typing import Annotated, Any

import typer

from tnkf_stream.training.models.keyed.placement import DEFAULT_MEMORY_MB, Placement
from tnkf_stream_cli.options.groups import Flags


def _option(flag: str, metavar: str, text: str, **more: Any) -> Any:
    return typer.Option(
        flag, metavar=metavar, help=text, rich_help_panel="Memory and workers", **more
    )


MemoryBudget = Annotated[
    int | None,
    _option(
        "--memory-mb",
        "MB",
        "Memory for the models of recently used keys, in each process; the rest wait in the "
        f"store. Default: {DEFAULT_MEMORY_MB}.",
        min=1,
    ),
]


class WorkerFlags(Flags):
    workers: Annotated[
        int | None,
        _option(
            "--workers", "N", "Spread the work over N Ray workers (needs the ray extra).", min=1
        ),
    ] = None
    ray_address: Annotated[
        str | None,
        _option(
            "--ray-address",
            "HOST:PORT",
            "Join this Ray cluster instead of starting a local one. "
            "Without --workers, take one worker for each of its CPUs.",
        ),
    ] = None

    def placement(self) -> Placement:
        return placement(**self.given())


class PlacementFlags(WorkerFlags):
    memory_mb: MemoryBudget = None


def placement(
    workers: int | None = None, ray_address: str | None = None, memory_mb: int | None = None
) -> Placement:
    """Turn the options into where a keyed model's learners live."""
    if workers is None and ray_address is None:
        return Placement(memory_mb)
    from tnkf_stream.cluster.placement import RayPlacement

    return RayPlacement(memory_mb, workers, ray_address)
