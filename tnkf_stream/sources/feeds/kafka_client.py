"""What reading from Kafka and writing to it have in common."""

from collections.abc import Callable
from typing import Any, TypeVar

from confluent_kafka import KafkaError, KafkaException

from tnkf_stream.errors import InputError
from tnkf_stream.sources.feeds.brokers import ANSWER_SECONDS, Properties, Topic

Client = TypeVar("Client")

_REFUSALS = {
    KafkaError._AUTHENTICATION,
    KafkaError._SSL,
    KafkaError.SASL_AUTHENTICATION_FAILED,
    KafkaError.TOPIC_AUTHORIZATION_FAILED,
}


class KafkaLink:
    """Makes a topic's clients, and keeps what they last complained of."""

    def __init__(self, topic: Topic, properties: Properties) -> None:
        self._topic, self._properties = topic, properties
        self._complaint = "no answer"
        self._refusal: str | None = None
        self.has_complained = False

    def client(
        self,
        kind: Callable[[dict[str, Any]], Client],
        defaults: dict[str, Any],
        fixed: dict[str, Any],
    ) -> Client:
        """The user's properties override `defaults`, but not `fixed`."""
        usual = {"client.id": "tnkf-stream", "log_level": 0, "error_cb": self.note}
        servers = {"bootstrap.servers": self._topic.authority}
        try:
            return kind(usual | defaults | self._properties.values | servers | fixed)
        except (KafkaException, TypeError, ValueError) as error:
            raise InputError(f"{self._properties.path}: {self.describe(error)}") from None

    def note(self, error: KafkaError) -> None:
        self.has_complained = True
        if error.code() != KafkaError._ALL_BROKERS_DOWN:  # It follows the error that says why.
            self._complaint = self.describe(error)
        if error.code() in _REFUSALS:
            self._refusal = self._complaint

    @property
    def complaint(self) -> str:
        return self._complaint

    def describe(self, error: Exception | KafkaError) -> str:
        cause = error.args[0] if isinstance(error, KafkaException) else error
        text = cause.str() if isinstance(cause, KafkaError) else str(cause)
        return self._properties.without_secrets(text)

    def partitions(self, client: Any) -> tuple[str, list[int]] | None:
        """Return the cluster's id and the topic's partitions, or None and note why not."""
        try:
            metadata = client.list_topics(self._topic.name, ANSWER_SECONDS)
        except KafkaException:
            return None
        topic = metadata.topics[self._topic.name]
        if topic.error is not None:
            self.note(topic.error)
            return None
        self.has_complained = False
        return metadata.cluster_id or "", sorted(topic.partitions)

    def check_access(self, client: Any) -> None:
        """Raise InputError if the broker turns us away. One that is down may yet come."""
        if self.partitions(client) is None:
            client.poll(0)  # Complaints arrive only in such a call.
            if self._refusal is not None:
                raise InputError(f"cannot use {self._topic}: {self._refusal}")
