"""Where a socket listens or connects."""

import ipaddress
import socket
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import urlsplit

from tnkf_stream.errors import InputError
from tnkf_stream.sources.rows.options import STDIN

LOOPBACK = "127.0.0.1"
# Before a path, this makes the address of a file or a folder that is read as it grows.
FOLLOW = "follow://"


@dataclass(frozen=True)
class TcpAddress:
    host: str
    port: int

    @property
    def authority(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    def __str__(self) -> str:
        return f"tcp://{self.authority}"


@dataclass(frozen=True)
class UnixAddress:
    path: Path

    def __str__(self) -> str:
        return f"unix://{self.path}"


Address = TcpAddress | UnixAddress


def is_socket(text: str) -> bool:
    return text.startswith(("tcp://", "unix://"))


def is_broker(text: str) -> bool:
    return text.lower().startswith(("kafka://", "mqtt://", "mqtts://"))


def is_feed(text: str) -> bool:
    """Say whether a source is one from which rows are fetched as they come."""
    return is_broker(text) or text.startswith(FOLLOW)


def is_endless(text: str) -> bool:
    """Say whether a source goes on until a signal or a limit."""
    return is_socket(text) or is_feed(text)


def is_live(text: str) -> bool:
    """Say whether a source's rows go through the journal."""
    return text == STDIN or is_endless(text)


def socket_address(text: str) -> Address:
    """Read `tcp://HOST:PORT` or `unix://PATH`. With no host, it is loopback.

    >>> print(socket_address("tcp://:9000"), socket_address("unix:///run/rows.sock"))
    tcp://127.0.0.1:9000 unix:///run/rows.sock
    """
    scheme, _, rest = text.partition("://")
    if scheme == "unix" and rest:
        if not hasattr(socket, "AF_UNIX"):
            raise InputError("this system has no Unix sockets: write tcp://HOST:PORT")
        return UnixAddress(Path(rest).absolute())
    if scheme == "tcp":
        return _host_and_port(rest, text, "tcp://127.0.0.1:9000")
    raise InputError(f"{text!r} is not a socket address: write tcp://HOST:PORT or unix://PATH")


def http_address(text: str) -> TcpAddress:
    """Read `HOST:PORT` or a bare port.

    >>> http_address("8000").authority, http_address("http://[::1]:80/").authority
    ('127.0.0.1:8000', '[::1]:80')
    """
    return _host_and_port(text.removeprefix("http://"), text, "127.0.0.1:8000")


def is_loopback(host: str) -> bool:
    """Say whether a host names this machine alone. No name is looked up."""
    try:
        return host.lower() == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


def _host_and_port(authority: str, text: str, example: str) -> TcpAddress:
    try:
        parts = urlsplit(f"//:{authority}" if authority.isdigit() else f"//{authority}")
        if parts.port is not None and parts.path in ("", "/") and "@" not in authority:
            return TcpAddress(parts.hostname or LOOPBACK, parts.port)
    except ValueError:
        pass
    raise InputError(f"{text!r} is not a host and a port from 0 to 65535, as in {example}")
