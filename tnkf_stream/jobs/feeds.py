"""Opening the broker or the followed files that a request names, or that a run had."""

from contextlib import ExitStack, closing
from dataclasses import asdict, dataclass, replace

from tnkf_stream.errors import InputError
from tnkf_stream.jobs.requests import Request
from tnkf_stream.sources.feeds.brokers import new_client_id
from tnkf_stream.sources.feeds.feed import Feed
from tnkf_stream.sources.feeds.follow import FollowFeed
from tnkf_stream.sources.feeds.opening import (
    Subscription,
    check_subscription,
    open_feed,
    source_address,
)
from tnkf_stream.sources.files.opening import reopen_source
from tnkf_stream.sources.rows.batch import Position
from tnkf_stream.sources.rows.options import ReadOptions
from tnkf_stream.sources.sockets.addresses import FOLLOW, is_broker, is_feed
from tnkf_stream.training.loop.run import Run
from tnkf_stream.training.plan.choosing import resolve_names
from tnkf_stream.training.plan.settings import Settings


@dataclass(frozen=True)
class OpenFeed:
    """A feed, and the position by which `resume` finds it again."""

    feed: Feed
    origin: Position

    def check_columns(self, settings: Settings) -> None:
        """Refuse a misspelt target at once, where a followed file has rows already."""
        if isinstance(self.feed, FollowFeed) and (first := self.feed.first_rows()) is not None:
            resolve_names(settings, first.rows.schema.names, live=True)


def with_address(request: Request) -> Request:
    """Return the request with its source spelled as a run stores it."""
    if request.source is None:
        return request
    return replace(request, source=source_address(request.source, follow=request.follow))


def turn_to_following(run: Run) -> str:
    """Return the address at which to follow the files that a run was reading, in the same way."""
    position = run.position or {}
    if position.get("live", "").startswith(FOLLOW):
        return str(position["live"])
    if position.get("kind") != "files":
        raise InputError("--follow needs a model that reads files in their order, or a source")
    given = replace(ReadOptions.from_state(position["options"]), known=None, target=None)
    run.keep_options(reading=given.state())
    return FOLLOW + FollowFeed.location_of(position)


def open_feed_at(
    stack: ExitStack,
    address: str | None,
    request: Request,
    options: ReadOptions,
    before: Position | None = None,
) -> OpenFeed | None:
    """Return None for any other source. `before` is a stored run's position."""
    before = before or {}
    config = None if request.broker_config is None else str(request.broker_config.absolute())
    given = Subscription(config=config, start_at=request.start_at)
    check_subscription(address, given)
    if address is None or not is_feed(address):
        return None
    origin: Position = {"live": address, "bookmarks": {}}
    subscription = given
    if is_broker(address):
        # Stored credentials go to no other broker.
        kept = before.get("subscription") if before.get("live") == address else None
        changes = {name: value for name, value in asdict(given).items() if value is not None}
        subscription = Subscription(**(kept or _new_subscription(request.model)) | changes)
        origin["subscription"] = asdict(subscription)
    feed = stack.enter_context(closing(open_feed(address, options, subscription)))
    if isinstance(feed, FollowFeed) and request.source is None and "live" not in before:
        # It refuses files that have changed in any other way.
        reopen_source(before, request.reading, may_grow=True).close()
        origin["bookmarks"] = feed.bookmarks_at(before)
    return OpenFeed(feed, origin)


def _new_subscription(model: str) -> dict[str, str]:
    return {"group": f"tnkf-stream-{model}", "session": new_client_id()}
