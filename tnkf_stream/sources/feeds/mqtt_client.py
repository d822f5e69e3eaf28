"""What subscribing to MQTT and publishing to it have in common. Both speak version 3.1.1."""

import ssl
import time
from typing import Any

from paho.mqtt.client import Client
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.reasoncodes import ReasonCode

from tnkf_stream.errors import InputError
from tnkf_stream.notices import first_line, listed
from tnkf_stream.sources.feeds.brokers import ANSWER_SECONDS, Properties, Topic, new_client_id
from tnkf_stream.sources.feeds.feed import Outage

AT_LEAST_ONCE = 1
KEEPALIVE_SECONDS = 30
LONGEST_PAUSE = 4

_TLS_PROPERTIES = ("cafile", "certfile", "keyfile")
_PROPERTIES = ("username", "password", "client.id", *_TLS_PROPERTIES)


class MqttLink:
    """Makes a broker's clients, once it has checked the properties."""

    def __init__(self, topic: Topic, properties: Properties) -> None:
        self._topic, self._values = topic, properties.values
        self._host, self._port = topic.hosts[0]
        if not set(self._values) <= set(_PROPERTIES):
            raise InputError(f"{properties.path} may set only {listed(_PROPERTIES)} for MQTT")
        if "password" in self._values and "username" not in self._values:
            raise InputError(f"{properties.path} has a password but no username")
        if topic.scheme == "mqtt" and not self._values.keys().isdisjoint(_TLS_PROPERTIES):
            raise InputError(f"{properties.path} is for TLS, so the address must start mqtts://")
        try:
            self._tls = self._context() if topic.scheme == "mqtts" else None
        except OSError as error:
            reason = f"cannot use its certificate or key: {first_line(error)}"
            raise InputError(f"{properties.path}: {reason}") from None

    def client(self, name: str, *, lasting: bool) -> Client:
        """With `lasting`, the broker keeps the session while the client is away."""
        client = Client(CallbackAPIVersion.VERSION2, name, clean_session=not lasting)
        client.connect_timeout = ANSWER_SECONDS
        client.reconnect_delay_set(1, LONGEST_PAUSE)
        client.username_pw_set(self._values.get("username"), self._values.get("password"))
        if self._tls is not None:
            client.tls_set_context(self._tls)
        return client

    def keep_connected(self, client: Client, outage: Outage) -> None:
        """Connect on the client's own thread, and again after every fault."""

        def on_disconnect(_: Client, __: Any, ___: Any, reason: ReasonCode, ____: Any) -> None:
            if reason.is_failure:
                outage.begin("the connection was lost")

        client.on_connect_fail = lambda *_: outage.begin("no connection can be made")
        client.on_disconnect = on_disconnect
        client.connect_async(self._host, self._port, KEEPALIVE_SECONDS)
        client.loop_start()

    def check_access(self) -> None:
        """Raise InputError if the broker turns us away. One that is down may yet come."""
        answers: list[ReasonCode] = []
        client = self.client(new_client_id(), lasting=False)
        client.on_connect = lambda _, __, ___, answer, ____: answers.append(answer)
        try:
            # The keepalive also bounds the TLS handshake.
            client.connect(self._host, self._port, int(ANSWER_SECONDS))
        except ssl.SSLCertVerificationError as error:
            reason = f"its certificate is not trusted: {error.verify_message}"
            raise InputError(f"cannot use {self._topic}: {reason}") from None
        except (OSError, UnicodeError):
            return
        deadline = time.monotonic() + ANSWER_SECONDS
        while not answers and time.monotonic() < deadline and not client.loop(0.1):
            pass
        client.disconnect()
        # A broker may admit only the client that the properties name.
        is_final = answers and answers[0] in ("Not authorized", "Bad user name or password")
        if is_final and "client.id" not in self._values:
            raise InputError(f"cannot use {self._topic}: {refusal(answers[0])}")

    def _context(self) -> ssl.SSLContext:
        context = ssl.create_default_context(cafile=self._values.get("cafile"))
        if "certfile" in self._values:
            # With no password at all, OpenSSL would ask for one on the terminal.
            context.load_cert_chain(self._values["certfile"], self._values.get("keyfile"), "")
        return context


def refusal(answer: ReasonCode) -> str:
    return f"the broker refused the connection: {str(answer).lower()}"


def hang_up(client: Client) -> None:
    client.on_disconnect = client.on_connect_fail = None
    client.disconnect()
    client.loop_stop()
