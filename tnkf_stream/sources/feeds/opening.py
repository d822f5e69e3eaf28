"""The way in to every broker and followed file."""

import re
from collections import deque
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from tnkf_stream.errors import InputError
from tnkf_stream.sources.feeds.brokers import read_properties, require_client, topic_at
from tnkf_stream.sources.feeds.feed import Feed
from tnkf_stream.sources.feeds.follow import FollowFeed
from tnkf_stream.sources.files.listing import locate
from tnkf_stream.sources.files.opening import is_pipe
from tnkf_stream.sources.rows.batch import Batch, Position
from tnkf_stream.sources.rows.options import ReadOptions
from tnkf_stream.sources.sockets.addresses import FOLLOW, is_broker, is_feed, is_live
from tnkf_stream.sources.sockets.inbox import no_rows

StartAt = Literal["earliest", "latest"]

_WITH_PASSWORD = re.compile(r"[\w+.-]+://[^/]*:.*@")


@dataclass(frozen=True, kw_only=True)
class Subscription:
    """How a broker is read. Positions store these fields by name, so none may hold a secret.

    `config` is the path of the client properties. Without a Kafka `group` or an MQTT `session`,
    here or in those, the broker keeps nothing about the reader.
    """

    config: str | None = None
    start_at: StartAt | None = None
    group: str | None = None
    session: str | None = None


def source_address(location: str, *, follow: bool) -> str:
    """Spell a feed in one way, which holds in any folder. Other sources stay as they are."""
    if _WITH_PASSWORD.match(location) and not is_feed(location):  # Later errors would repeat it.
        raise InputError("an address starts tcp://, unix://, kafka://, mqtt:// or mqtts://")
    if follow and not location.startswith(FOLLOW):
        if is_live(location) or is_pipe(location):
            raise InputError("--follow is for a file or a folder: a stream is read as it comes")
        locate(location)
        return f"{FOLLOW}{Path(location).expanduser().absolute()}"
    return str(topic_at(location)) if is_broker(location) else location


def check_subscription(address: str | None, subscription: Subscription) -> None:
    if subscription.config is not None and not is_broker(address or ""):
        raise InputError("--broker-config needs a kafka:// or mqtt:// source")
    if subscription.start_at is not None and not (address or "").startswith("kafka://"):
        raise InputError("--start-at needs a kafka:// source")
    if subscription.start_at not in (None, "earliest", "latest"):
        raise InputError(f"start_at must be earliest or latest, not {subscription.start_at!r:.40}")


def open_feed(address: str, options: ReadOptions, subscription: Subscription) -> Feed:
    """Raise InputError if a broker turns the reader away. The caller starts and closes the feed."""
    if address.startswith(FOLLOW):
        return FollowFeed(address.removeprefix(FOLLOW), options)
    topic = topic_at(address)
    require_client(topic)
    properties = read_properties(None if subscription.config is None else Path(subscription.config))
    if not topic.is_kafka:
        from tnkf_stream.sources.feeds.mqtt import MqttFeed

        return MqttFeed(topic, properties, subscription.session)
    from tnkf_stream.sources.feeds.kafka import KafkaFeed

    start_at = subscription.start_at or properties.values.get("auto.offset.reset")
    return KafkaFeed(topic, properties, latest=start_at == "latest", group=subscription.group)


class FeedSource:
    """A feed as a plain source, for readers that keep no journal. Rows count as safe once read."""

    total_rows = None
    rereadable = False

    def __init__(self, feed: Feed) -> None:
        self._feed, self.name = feed, feed.name
        self._unread: deque[Batch] = deque()
        feed.start({})

    def read(self, max_rows: int) -> Batch | None:
        if not self._unread:
            self._feed.confirm()
            if (fetched := self._feed.fetch()) is None:
                return None
            self._unread.extend(fetched.batches or [no_rows()])
        batch = self._unread.popleft()
        if (n_rows := batch.rows.num_rows) > max_rows:
            self._unread.appendleft(batch.slice(max_rows, n_rows))
        return batch.slice(0, min(n_rows, max_rows))

    def position(self) -> Position:
        return {"live": self.name}

    def close(self) -> None:
        self._feed.close()
