"""A broker's address and a file of client properties. No error here repeats a password."""

import codecs
import re
import secrets
from dataclasses import dataclass, field
from importlib.util import find_spec
from pathlib import Path
from urllib.parse import unquote

from tnkf_stream.errors import InputError, install_hint
from tnkf_stream.notices import first_line

# How long a broker gets to answer a question before it counts as down.
ANSWER_SECONDS = 3.0

_PORTS = {"kafka": 9092, "mqtt": 1883, "mqtts": 8883}
_HOST = re.compile(r"(?:\[([0-9a-fA-F:.]+)\]|([\w.-]+))(?::(\d{1,5}))?")
_KAFKA_TOPIC = re.compile(r"[A-Za-z0-9._-]{1,249}")
_MQTT_FILTER = re.compile(r"((\+|[^+#/\0]*)/)*(\+|#|[^+#/\0]*)")
_SHARED = re.compile(r"^\$share/[^/]+/")
_PROPERTY = re.compile(r"([\w.-]+)\s*=\s*(.*)")
_SECRET = re.compile(r"pass|secret|jaas|\.key\.pem|oauthbearer\.config")
_MAX_FILE_BYTES = 2**20


@dataclass(frozen=True)
class Topic:
    """A topic, and the brokers at which to ask for it.

    >>> print(topic_at("mqtt://broker/plant/+/data"), topic_at("kafka://a,b:9093/rows"))
    mqtt://broker:1883/plant/+/data kafka://a:9092,b:9093/rows
    """

    scheme: str
    hosts: tuple[tuple[str, int], ...]
    name: str

    @property
    def is_kafka(self) -> bool:
        return self.scheme == "kafka"

    @property
    def authority(self) -> str:
        return ",".join(f"[{h}]:{port}" if ":" in h else f"{h}:{port}" for h, port in self.hosts)

    def __str__(self) -> str:
        name = self.name.replace("%", "%25").replace("@", "%40")
        return f"{self.scheme}://{self.authority}/{name}"

    def matches(self, name: str) -> bool:
        """Say whether a reader of this topic, or of this MQTT filter, gets that topic."""
        if self.is_kafka:
            return name == self.name
        from paho.mqtt.client import topic_matches_sub

        return topic_matches_sub(_SHARED.sub("", self.name), name)

    def shares_broker(self, other: "Topic") -> bool:
        return (self.scheme, self.hosts) == (other.scheme, other.hosts)


def topic_at(address: str) -> Topic:
    scheme, _, rest = address.partition("://")
    scheme, (authority, _, name) = scheme.lower(), rest.partition("/")
    if "@" in rest:  # A password may hold a slash, so an @ anywhere may be its end.
        raise InputError(
            "a broker's address takes no user or password: put them in a file of client "
            "properties, for --broker-config or --emit-config. In a topic, write @ as %40"
        )
    found = [_HOST.fullmatch(host) for host in authority.split(",")]
    hosts = tuple((m[1] or m[2], int(m[3] or _PORTS[scheme])) for m in found if m)
    is_sound = len(hosts) == len(found) and all(0 < port < 65536 for _, port in hosts)
    name = unquote(name)
    if scheme == "kafka" and not (is_sound and _KAFKA_TOPIC.fullmatch(name)):
        raise InputError(
            "write a Kafka address as kafka://HOST:PORT/TOPIC, where the topic has only letters, "
            "digits, dots, dashes and underscores"
        )
    if scheme != "kafka" and not (
        is_sound and len(hosts) == 1 and name and _MQTT_FILTER.fullmatch(name)
    ):
        raise InputError(
            f"write an MQTT address as {scheme}://HOST:PORT/TOPIC, where + stands for a whole "
            "level of the topic, and a last # for all further levels"
        )
    return Topic(scheme, hosts, name)


def new_client_id() -> str:
    """Every MQTT broker must take up to 23 letters and digits."""
    return f"tnkf{secrets.token_hex(9)}"


def require_client(topic: Topic) -> None:
    extra, module = ("kafka", "confluent_kafka") if topic.is_kafka else ("mqtt", "paho")
    if find_spec(module) is None:
        raise InputError(f"{topic.scheme}:// needs the {extra} extra: {install_hint(extra)}")


@dataclass(frozen=True)
class Properties:
    """A client's settings, from a file with a `name=value` on each line."""

    path: Path | None = None
    values: dict[str, str] = field(default_factory=dict, repr=False)

    def without_secrets(self, text: str) -> str:
        """Make a client library's complaint safe to show.

        >>> Properties(None, {"sasl.password": "s3"}).without_secrets('bad value "s3"')
        'bad value "***"'
        """
        for name, value in self.values.items():
            if value and _SECRET.search(name):
                text = text.replace(value, "***")
        return "".join(filter(str.isprintable, text))[:300]


def read_properties(path: Path | None) -> Properties:
    if path is None:
        return Properties()
    try:
        with path.open("rb") as file:
            data = file.read(_MAX_FILE_BYTES)
        is_wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
        text = data.decode("utf-16" if is_wide else "utf-8-sig")
    except OSError as error:
        raise InputError(f"cannot read the properties in {path}: {first_line(error)}") from None
    except UnicodeError:
        raise InputError(f"the properties in {path} are not UTF-8 text") from None
    values = {}
    for number, line in enumerate(map(str.strip, text.split("\n")), 1):
        if found := _PROPERTY.fullmatch(line):
            values[found[1]] = found[2]
        elif line and not line.startswith(("#", "!")):
            raise InputError(f"{path} line {number} is not of the form name=value")
    return Properties(path, values)
