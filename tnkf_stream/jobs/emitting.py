"""Opening the destination of `--emit`, where it cannot do harm."""

import fnmatch
from contextlib import ExitStack, closing
from pathlib import Path

from tnkf_stream.errors import InputError
from tnkf_stream.jobs.requests import Request
from tnkf_stream.outputs.destinations import STDOUT, Destination, open_destination
from tnkf_stream.sources.feeds.brokers import topic_at
from tnkf_stream.sources.rows.batch import Position
from tnkf_stream.sources.sockets.addresses import FOLLOW, is_broker
from tnkf_stream.training.plan.settings import Settings


def open_emit(
    stack: ExitStack, request: Request, settings: Settings, origin: Position
) -> Destination | None:
    """`origin` is the position of the source, which the answers must not get into."""
    address, config = request.emit, request.emit_config
    if address is None:
        if request.emit_outside is not None or config is not None:
            raise InputError("--emit-outside and --emit-config need --emit")
        return None
    if request.emit_outside is not None and not 0 < request.emit_outside < 1:
        raise InputError(
            f"--emit-outside must lie between 0 and 1, such as 0.999, not {request.emit_outside:g}"
        )
    if settings.solver == "dual":
        raise InputError("--emit does not apply to the dual solver, which orders rows itself")
    source = origin.get("live", "")
    if not is_broker(address):
        if config is not None:
            raise InputError("--emit-config needs a kafka:// or mqtt:// destination")
        if address != STDOUT:
            in_use = (data_location(origin), request.db, request.rejects)
            _keep_out(Path(address).expanduser().resolve(), *in_use)
    elif is_broker(source) and topic_at(address).shares_broker(topic_at(source)):
        if topic_at(source).matches(topic_at(address).name):
            raise InputError("--emit names a topic that the source reads, so answers would loop")
        if config is None and (of_source := origin["subscription"]["config"]):
            config = Path(of_source)
    return stack.enter_context(closing(open_destination(address, config)))


def data_location(origin: Position) -> str | None:
    """Return the file, folder or glob that a position is in, if any."""
    origin = origin.get("source", origin)  # A shuffle's position holds that of its files.
    if "root" in origin:
        return str(Path(origin["root"], origin["pattern"]))
    address: str = origin.get("live", "")
    return address.removeprefix(FOLLOW) if address.startswith(FOLLOW) else None


def _keep_out(path: Path, *in_use: str | Path | None) -> None:
    for other in (Path(each).resolve() for each in in_use if each):
        if path.is_relative_to(other) or fnmatch.fnmatchcase(str(path), str(other)):
            raise InputError(f"--emit {path} would write into the data, the store or --rejects")
