"""Rows from all partitions of a Kafka topic.

The offsets that count are the bookmarks. The consumer joins no group, so nothing can rebalance it,
and a start after a crash waits for no session to time out.
"""

import threading
import time
from contextlib import suppress

from confluent_kafka import (
    OFFSET_BEGINNING,
    Consumer,
    KafkaError,
    KafkaException,
    Message,
    TopicPartition,
)

from tnkf_stream.errors import InputError
from tnkf_stream.notices import logger
from tnkf_stream.sources.feeds.brokers import ANSWER_SECONDS, Properties, Topic
from tnkf_stream.sources.feeds.feed import Fetched, Outage
from tnkf_stream.sources.feeds.kafka_client import KafkaLink
from tnkf_stream.sources.feeds.payloads import Placed, batches_of, rows_of
from tnkf_stream.sources.sockets.inbox import POLL_SECONDS, Bookmarks
from tnkf_stream.sources.sockets.wire import BATCH_ROWS

LOOK_SECONDS = 5.0  # Between two looks for new partitions.
RETRY_SECONDS = 0.5
COMMIT_SECONDS = 1.0

_FIXED = {
    "enable.auto.commit": False,
    "enable.auto.offset.store": False,
    "enable.partition.eof": False,
    # Otherwise the client would pass over what retention has removed, without a word.
    "auto.offset.reset": "error",
}
_SMALL_QUEUE = {
    "queued.max.messages.kbytes": 16_384,
    "fetch.queue.backoff.ms": 50,  # The usual second would leave a small queue empty.
}


class KafkaFeed:
    """With `latest`, a topic that has no bookmarks is read from its end.

    With a `group`, offsets are also committed there, for those who watch the lag.
    """

    def __init__(
        self, topic: Topic, properties: Properties, *, latest: bool, group: str | None
    ) -> None:
        self.name = str(topic)
        self._topic, self._latest = topic.name, latest
        self._link = KafkaLink(topic, properties)
        self._outage = Outage(self.name, "the source's broker cannot be used just now")
        defaults = {"group.id": group or "tnkf-stream"} | _SMALL_QUEUE
        self._consumer = self._link.client(Consumer, defaults, _FIXED)
        try:
            self._link.check_access(self._consumer)
        except InputError:
            self._consumer.close()
            raise
        self._committer = None
        if group is not None or "group.id" in properties.values:
            link = KafkaLink(topic, properties)
            self._committer = _Committer(link.client(Consumer, defaults, _FIXED), link)
        self._stored: Bookmarks = {}
        self._cluster: str | None = None
        self._next: dict[int, int] = {}  # For each assigned partition, the offset to read.
        self._stranded: set[int] = set()  # The broker does not have their next offset.
        self._looked_at = -LOOK_SECONDS

    @property
    def hindrance(self) -> str | None:
        return self._outage.hindrance

    def start(self, bookmarks: Bookmarks) -> None:
        self._stored = bookmarks

    def fetch(self) -> Fetched:
        before = dict(self._next)
        in_doubt = self._link.has_complained or self._stranded or self.hindrance
        if time.monotonic() - self._looked_at >= (RETRY_SECONDS if in_doubt else LOOK_SECONDS):
            self._look()
            self._looked_at = time.monotonic()
        rows: list[Placed] = []
        for message in self._consumer.consume(BATCH_ROWS, POLL_SECONDS):
            rows += self._read(message)
        bookmarks = {
            self._bookmark(partition): offset
            for partition, offset in self._next.items()
            if offset >= 0 and offset != before.get(partition)
        }
        return Fetched(list(batches_of(rows)), bookmarks)

    def confirm(self) -> None:
        if self._committer is not None:
            known = {partition: offset for partition, offset in self._next.items() if offset >= 0}
            self._committer.wanted = [TopicPartition(self._topic, *each) for each in known.items()]

    def close(self) -> None:
        if self._committer is not None:
            self._committer.close()
        self._consumer.close()

    def _bookmark(self, partition: int) -> str:
        """The cluster's id stays when its brokers move to other addresses."""
        return f"kafka {self._cluster} {self._topic} {partition}"

    def _read(self, message: Message) -> list[Placed]:
        partition, offset = message.partition(), message.offset()
        if (error := message.error()) is not None:
            if error.fatal():
                raise InputError(f"cannot read {self.name}: {self._link.describe(error)}")
            if error.code() == KafkaError._AUTO_OFFSET_RESET and partition is not None:
                self._stranded.add(partition)
            else:
                self._link.note(error)
            return []
        assert partition is not None
        assert offset is not None
        if offset < self._next[partition]:
            return []
        self._next[partition] = offset + 1
        where = f"{self._topic} partition {partition} offset {offset}"
        return rows_of(message.value() or b"", where)

    def _look(self) -> None:
        """Find out whether the broker answers, and read any partition that is not being read."""
        if (found := self._link.partitions(self._consumer)) is None:
            self._outage.begin(self._link.complaint)
            return
        cluster, partitions = found
        if self._cluster not in (None, cluster):
            raise InputError(f"{self.name} is now another cluster: `resume` starts on that one")
        self._cluster = cluster
        try:
            self._assign({new: self._start_of(new) for new in partitions if new not in self._next})
            for partition in sorted(self._stranded):
                offset = self._way_on(partition)
                self._consumer.incremental_unassign([TopicPartition(self._topic, partition)])
                self._assign({partition: offset})
                self._stranded.remove(partition)
        except KafkaException as error:
            self._outage.begin(self._link.describe(error))
        else:
            self._outage.end()

    def _assign(self, offsets: dict[int, int]) -> None:
        if offsets:
            places = [TopicPartition(self._topic, *each) for each in offsets.items()]
            self._consumer.incremental_assign(places)
            if not self._next:
                logger.info("Reading rows on %s", self.name)
            self._next |= offsets

    def _start_of(self, partition: int) -> int:
        if (offset := self._stored.get(self._bookmark(partition))) is not None:
            return int(offset)
        # All that a later partition holds has come since the start.
        is_first_look = not self._next and self._bookmark(0) not in self._stored
        return self._ends(partition)[1] if self._latest and is_first_look else OFFSET_BEGINNING

    def _ends(self, partition: int) -> tuple[int, int]:
        place = TopicPartition(self._topic, partition)
        ends = self._consumer.get_watermark_offsets(place, ANSWER_SECONDS)
        if ends is None:
            raise KafkaException(KafkaError(KafkaError._TIMED_OUT))
        return ends

    def _way_on(self, partition: int) -> int:
        (first, end), wanted = self._ends(partition), self._next[partition]
        place = f"{self.name} partition {partition}"
        if 0 <= wanted < first:
            logger.warning(
                "Warning: %s: retention removed %s unread message%s, at offsets %d to %d.",
                *(place, f"{first - wanted:,}", "s" * (first - wanted > 1), wanted, first - 1),
            )
        if wanted <= end:
            return max(wanted, first)
        offset = end if self._latest else first
        logger.warning(
            "Warning: %s ends at offset %d, but was read up to %d, so it was made anew or has lost "
            "messages. Reading goes on at offset %d.",
            *(place, end, wanted, offset),
        )
        return offset


class _Committer:
    """Commits `wanted` on a thread and a client of its own.

    A commit to a broker that is down blocks for most of a minute, and so does closing its client.
    """

    def __init__(self, consumer: Consumer, link: KafkaLink) -> None:
        self.wanted: list[TopicPartition] = []
        self._consumer, self._link = consumer, link
        self._committed: list[tuple[int, int]] = []
        self._has_warned = False
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._commit_all, name="tnkf-commit", daemon=True)
        self._thread.start()

    def close(self) -> None:
        self._closing.set()
        self._thread.join(ANSWER_SECONDS)

    def _commit_all(self) -> None:
        while not self._closing.wait(COMMIT_SECONDS):
            self._commit()
            with suppress(KafkaException):
                self._consumer.consume(BATCH_ROWS, 0)  # Unread errors would pile up.
        self._commit()
        self._consumer.close()

    def _commit(self) -> None:
        wanted = self.wanted
        if (offsets := [(each.partition, each.offset) for each in wanted]) == self._committed:
            return
        try:
            self._consumer.commit(offsets=wanted, asynchronous=False)
            self._committed = offsets
        except KafkaException as error:
            if not self._has_warned:
                reason, self._has_warned = self._link.describe(error), True
                logger.warning("Warning: the consumer group lags, as a commit failed: %s", reason)
