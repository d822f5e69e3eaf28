"""Rows from the topics that an MQTT filter matches."""

import queue
import threading
import zlib
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any, NamedTuple

from paho.mqtt.client import Client, ConnectFlags, MQTTMessage
from paho.mqtt.reasoncodes import ReasonCode

from tnkf_stream.errors import InputError
from tnkf_stream.notices import logger
from tnkf_stream.sources.feeds.brokers import Properties, Topic, new_client_id
from tnkf_stream.sources.feeds.feed import Fetched, Outage
from tnkf_stream.sources.feeds.mqtt_client import AT_LEAST_ONCE, MqttLink, hang_up, refusal
from tnkf_stream.sources.feeds.payloads import Placed, bare_number, batches_of, rows_of
from tnkf_stream.sources.sockets.inbox import POLL_SECONDS, Bookmarks
from tnkf_stream.sources.sockets.wire import BATCH_ROWS

# So many of the latest messages are known again if they are sent again. It is in the stored format.
REMEMBERED = 1024


class _Arrival(NamedTuple):
    message: MQTTMessage
    time: datetime
    connection: int


class MqttFeed:
    """Acknowledges a message only when it is confirmed.

    The broker keeps messages for `session`, or for the properties' `client.id`, between runs.
    """

    def __init__(self, topic: Topic, properties: Properties, session: str | None) -> None:
        self.name = str(topic)
        self._topic = topic
        self._link = MqttLink(topic, properties)
        self._link.check_access()
        session = properties.values.get("client.id", session)
        self._session, self._lasting = session or new_client_id(), session is not None
        self._client = self._link.client(self._session, lasting=self._lasting)
        self._client.manual_ack_set(True)
        self._client.on_connect = self._on_connect
        self._client.on_subscribe = self._on_subscribe
        self._client.on_message = self._on_message
        self._outage = Outage(self.name, "the source's broker cannot be used just now")
        # The broker bounds what is unacknowledged, but nothing bounds messages of QoS 0.
        self._arrivals: queue.Queue[_Arrival] = queue.Queue(2 * BATCH_ROWS)
        self._unconfirmed: list[_Arrival] = []
        self._closing = threading.Event()
        self._connection = 0
        self._is_denied = False
        self._bookmarks: dict[str, Any] = {}
        self._begun = f"mqtt {self.name}"
        self._first_connection: int | None = None  # The one that brought the model's first message.
        self._heard: set[str] = set()  # The topics that it has brought.

    @property
    def hindrance(self) -> str | None:
        return self._outage.hindrance

    def start(self, bookmarks: Bookmarks) -> None:
        self._bookmarks = dict(bookmarks)
        self._link.keep_connected(self._client, self._outage)

    def fetch(self) -> Fetched:
        if self._is_denied:
            raise InputError(f"cannot use {self.name}: the broker refused the subscription")
        with suppress(queue.Empty):
            self._unconfirmed.append(self._arrivals.get(timeout=POLL_SECONDS))
            while len(self._unconfirmed) < BATCH_ROWS:
                self._unconfirmed.append(self._arrivals.get_nowait())
        rows: list[Placed] = []
        changes: dict[str, Any] = {}
        for arrival in self._unconfirmed:
            if self._is_new(arrival):
                rows += _rows(arrival)
                marks = {self._begun: True} | self._receipt(arrival.message)
                self._bookmarks |= marks
                changes |= marks
        return Fetched(list(batches_of(rows)), changes)

    def confirm(self) -> None:
        for message, _, connection in self._unconfirmed:
            if connection == self._connection:  # On a later one, its number may be another's.
                self._client.ack(message.mid, message.qos)
        self._unconfirmed = []

    def close(self) -> None:
        self._closing.set()
        hang_up(self._client)

    def _is_new(self, arrival: _Arrival) -> bool:
        message = arrival.message
        # A session keeps the subscriptions of earlier runs.
        if not self._topic.matches(message.topic):
            return False
        if self._begun not in self._bookmarks:
            self._first_connection = arrival.connection
        is_first = arrival.connection == self._first_connection
        # Only a copy that is sent for a subscription has this flag.
        if message.retain and (not is_first or message.topic in self._heard):
            return False
        if is_first:
            self._heard.add(message.topic)
        return not (message.dup and self._receipt(message).items() <= self._bookmarks.items())

    def _receipt(self, message: MQTTMessage) -> dict[str, int]:
        """Return the bookmark that knows a message whose acknowledgement was lost."""
        if not message.qos:
            return {}
        label = f"{self._session} {message.mid} {message.topic} ".encode()
        return {f"mqtt {message.mid % REMEMBERED}": zlib.crc32(label + message.payload)}

    def _on_connect(
        self, client: Client, _: Any, flags: ConnectFlags, answer: ReasonCode, __: Any
    ) -> None:
        if answer.is_failure:
            self._outage.begin(refusal(answer))
            return
        self._connection += 1
        if self._lasting and not flags.session_present and self._begun in self._bookmarks:
            logger.warning(
                "Warning: %s has forgotten this client's session, so messages that were published "
                "while it was away are lost.",
                self.name,
            )
        # Even in a kept session: a crash may have come before its subscription.
        client.subscribe(self._topic.name, AT_LEAST_ONCE)

    def _on_subscribe(self, _: Client, __: Any, ___: int, answers: Any, ____: Any) -> None:
        self._is_denied = answers[0].is_failure
        self._outage.end()
        if not self._is_denied:
            logger.info("Reading rows on %s", self.name)

    def _on_message(self, _: Client, __: Any, message: MQTTMessage) -> None:
        arrival = _Arrival(message, datetime.now(UTC), self._connection)
        while not self._closing.is_set():
            with suppress(queue.Full):
                return self._arrivals.put(arrival, timeout=POLL_SECONDS)
        return None


def _rows(arrival: _Arrival) -> list[Placed]:
    topic, payload = arrival.message.topic, bytes(arrival.message.payload)
    time = arrival.time.isoformat(timespec="microseconds")
    where = f"{topic} at {time}"
    if (value := bare_number(payload)) is not None:
        return [(where, {"topic": topic, "time": time, "value": value})]
    # The topic comes first, so that a row's last column stays the default target.
    return [
        (place, row if isinstance(row, str) else {"topic": topic} | row)
        for place, row in rows_of(payload, where)
    ]
