"""Holds a request against the solver, the source and the run that it would go on with."""

import os
from dataclasses import replace

from tnkf_stream.errors import InputError
from tnkf_stream.jobs.requests import Request
from tnkf_stream.jobs.session import stored_address
from tnkf_stream.notices import logger
from tnkf_stream.sources.rows.names import loose
from tnkf_stream.sources.rows.options import STDIN, ReadOptions
from tnkf_stream.sources.sockets.addresses import FOLLOW, is_broker, is_endless, is_live, is_socket
from tnkf_stream.store.address import parse_address
from tnkf_stream.training.loop.anchors import refuse_stream
from tnkf_stream.training.loop.run import Run
from tnkf_stream.training.models.keyed.placement import Placement
from tnkf_stream.training.plan.settings import Settings


def check_request(request: Request, settings: Settings, address: str | None) -> None:
    """Refuse what the solver, or the live source at `address`, cannot honour."""
    listens = address is not None and (is_socket(address) or is_broker(address))
    if settings.solver == "dual" and address is not None:
        refuse_stream("stdin" if address == STDIN else address.removeprefix(FOLLOW))
    if request.shuffle and settings.solver == "dual":
        raise InputError("--shuffle does not apply to the dual solver, which orders rows itself")
    if request.shuffle and address is not None:
        raise InputError("--shuffle needs a file: a live stream is learned as it comes")
    if is_endless(address or "") and request.on_error == "fail":
        raise InputError("--on-error fail would let one producer stop a live stream for all others")
    of_files = replace(request.reading, nulls=None, decimal=None, date_order=None, time_format=None)
    if listens and of_files != ReadOptions():
        raise InputError(
            "the options for reading files do not apply to a socket or a broker, except for "
            "--null, --decimal, --date-order and --time-format"
        )
    if settings.key is None and request.placement != Placement():
        raise InputError("--workers, --ray-address and --memory-mb need a model with --key")


def source_identity(request: Request) -> str | None:
    """Spell the source so that it compares equal from any folder."""
    source = request.source
    source = source and source.removeprefix(FOLLOW)
    return source if source is None or is_live(source) else os.path.realpath(source)


def as_restart(request: Request, settings: Settings, run: Run) -> Request:
    """Turn the request that started a run into the one that goes on with it."""
    assert request.source is not None
    kept = run.settings.given() | {name: run.summary()[name] for name in ("target", "task")}
    given = settings.model_dump(exclude_unset=True, exclude_none=True)
    if changed := [name for name in given if _plain(given[name]) != _plain(kept.get(name))]:
        logger.warning(
            "Warning: the model keeps the settings that it began with, and so ignores: %s. "
            "--overwrite starts it anew.",
            ", ".join(changed),
        )
    before = run.options.get("source") or stored_address(run.position)
    if before is None and run.position is not None and not is_live(request.source):
        raise InputError(
            f"{model_name(request)} is from a release that did not note its source's name: run "
            "`resume` to finish that source, or `resume SOURCE` to learn another"
        )
    if before == source_identity(request) and before != STDIN:
        return replace(request, source=None, shuffle=False)
    return request


def _plain(setting: object) -> object:
    """Undo the ways in which a column's name, or a list of them, may be spelled."""
    if isinstance(setting, list):
        return {loose(name) for text in setting for name in text.split(",")}
    return loose(setting) if isinstance(setting, str) else setting


def model_name(request: Request) -> str:
    return f"model {request.model!r} in {parse_address(request.db)}"
