"""Answers to an MQTT topic."""

import threading
from collections.abc import Callable, Sequence
from typing import Any

from paho.mqtt.client import Client
from paho.mqtt.reasoncodes import ReasonCode

from tnkf_stream.errors import InputError
from tnkf_stream.outputs.deliveries import STEP_SECONDS, Deliveries
from tnkf_stream.outputs.destinations import Message
from tnkf_stream.sources.feeds.brokers import Properties, Topic, new_client_id
from tnkf_stream.sources.feeds.mqtt_client import AT_LEAST_ONCE, MqttLink, hang_up, refusal

# The client looks through all that wait at each acknowledgement.
_AT_ONCE = 200


class MqttDestination:
    def __init__(self, topic: Topic, properties: Properties) -> None:
        if "+" in topic.name or "#" in topic.name:
            raise InputError("--emit needs one MQTT topic, without + or #")
        link = MqttLink(topic, properties)
        link.check_access()
        self._topic, self._deliveries = topic.name, Deliveries(str(topic))
        self._acknowledged = threading.Condition()
        self._n_acknowledged = self._n_sent = 0
        # Two clients of one name would throw each other off, and the source may have this one.
        named = properties.values.get("client.id")
        self._client = link.client(f"{named}-emit" if named else new_client_id(), lasting=False)
        self._client.on_connect, self._client.on_publish = self._on_connect, self._on_publish
        link.keep_connected(self._client, self._deliveries.outage)

    @property
    def hindrance(self) -> str | None:
        return self._deliveries.outage.hindrance

    def write(self, messages: Sequence[Message], is_stopping: Callable[[], bool]) -> None:
        for start in range(0, len(messages), _AT_ONCE):
            for message in messages[start : start + _AT_ONCE]:
                # The client keeps what it cannot send yet, and sends it on the next connection.
                self._client.publish(self._topic, message.text, AT_LEAST_ONCE)
                self._n_sent += 1
            self._deliveries.wait(self._all_acknowledged, lambda: "no answer", is_stopping)

    def close(self) -> None:
        hang_up(self._client)

    def _all_acknowledged(self) -> bool:
        with self._acknowledged:
            return self._acknowledged.wait_for(
                lambda: self._n_acknowledged >= self._n_sent, STEP_SECONDS
            )

    def _on_publish(self, *_: Any) -> None:
        with self._acknowledged:
            self._n_acknowledged += 1
            if self._n_acknowledged >= self._n_sent:
                self._acknowledged.notify()

    def _on_connect(self, _: Client, __: Any, ___: Any, answer: ReasonCode, ____: Any) -> None:
        if answer.is_failure:
            self._deliveries.outage.begin(refusal(answer))
        else:
            self._deliveries.outage.end()
