"""Answers to a Kafka topic."""

from collections import deque
from collections.abc import Callable, Sequence

from confluent_kafka import KafkaError, KafkaException, Producer

from tnkf_stream.outputs.deliveries import STEP_SECONDS, Deliveries
from tnkf_stream.outputs.destinations import Message, Undelivered
from tnkf_stream.sources.feeds.brokers import Properties, Topic
from tnkf_stream.sources.feeds.kafka_client import KafkaLink

_FIXED = {"acks": "all", "message.timeout.ms": 0}  # 0 waits for ever.


class KafkaDestination:
    def __init__(self, topic: Topic, properties: Properties) -> None:
        self._topic, self._link = topic, KafkaLink(topic, properties)
        self._producer = self._link.client(Producer, {"enable.idempotence": True}, _FIXED)
        self._link.check_access(self._producer)
        self._deliveries = Deliveries(str(topic))

    @property
    def hindrance(self) -> str | None:
        return self._deliveries.outage.hindrance

    def write(self, messages: Sequence[Message], is_stopping: Callable[[], bool]) -> None:
        unsent, failures = deque(messages), list[KafkaError]()

        def delivered(error: KafkaError | None, _: object) -> None:
            if error is not None:
                failures.append(error)

        def step() -> bool:
            try:
                while unsent:
                    text, key = unsent[0]
                    self._producer.produce(self._topic.name, text, key, on_delivery=delivered)
                    unsent.popleft()
            except BufferError:
                pass
            return not self._producer.flush(STEP_SECONDS) and not unsent

        try:
            self._deliveries.wait(step, lambda: self._link.complaint, is_stopping)
        except KafkaException as error:
            raise Undelivered(str(self._topic), self._link.describe(error)) from None
        if failures:
            raise Undelivered(str(self._topic), self._link.describe(failures[0]))

    def close(self) -> None:
        self._producer.purge()
        self._producer.flush(0)
