"""Who may connect: the token, TLS, and the rule that only loopback goes without a token."""

from __future__ import annotations

import contextlib
import hashlib
import hmac
import os
import socket
import ssl
import stat
from dataclasses import dataclass, field
from pathlib import Path

from tnkf_stream.errors import InputError
from tnkf_stream.sources.sockets.addresses import Address, TcpAddress, UnixAddress, is_loopback

TOKEN_VARIABLE = "TNKF_TOKEN"
MAX_TOKEN_LENGTH = 1024
IDLE_SECONDS = 3600.0


@dataclass(frozen=True)
class Access:
    """What a server asks of its clients. None of it is ever stored."""

    token: str | None = field(default=None, repr=False)
    certificate: Path | None = None
    private_key: Path | None = None
    idle_seconds: float = IDLE_SECONDS

    def admits(self, offered: str | None) -> bool:
        if self.token is None:
            return True
        # Digests have one length, so the time taken says nothing of the token's.
        return hmac.compare_digest(_digest(offered or ""), _digest(self.token))

    def tls(self) -> ssl.SSLContext | None:
        """Return the server's TLS context, or None where there is no certificate."""
        if self.certificate is None:
            if self.private_key is not None:
                raise InputError("--tls-key needs --tls-cert")
            return None
        context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        # A ticket left unread would turn a producer's close into a reset, which drops rows.
        context.num_tickets = 0
        try:
            context.load_cert_chain(self.certificate, self.private_key, password="")
        except OSError as error:
            raise InputError(
                f"cannot load the certificate {self.certificate} and its key "
                f"{self.private_key or '(give --tls-key)'}: {error.strerror or error}"
            ) from None
        return context

    def listen(self, address: Address) -> tuple[socket.socket, Address]:
        """Open a listening socket. Also return its address, with the port that 0 stood for."""
        try:
            if isinstance(address, UnixAddress):
                return _listen_unix(address.path), address
            return self._listen_tcp(address)
        except (OSError, UnicodeError) as error:
            where = address.authority if isinstance(address, TcpAddress) else address
            raise InputError(f"cannot listen on {where}: {describe(error)}") from None

    def _listen_tcp(self, address: TcpAddress) -> tuple[socket.socket, TcpAddress]:
        found = socket.getaddrinfo(address.host, address.port, type=socket.SOCK_STREAM)
        family, _, protocol, _, endpoint = min(found, key=lambda each: each[0] != socket.AF_INET)
        if self.token is None and not is_loopback(str(endpoint[0])):
            raise InputError(
                f"{address.host} can be reached from other machines, so it needs a token: "
                f"set {TOKEN_VARIABLE} or give --token-file"
            )
        # asyncio switches Nagle's delay off only where the protocol is named.
        server = socket.socket(family, socket.SOCK_STREAM, protocol)
        with contextlib.ExitStack() as undo:
            undo.callback(server.close)
            if os.name == "posix":  # Lets a restart take the port at once.
                server.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            server.bind(endpoint)
            server.listen(512)
            undo.pop_all()
        return server, TcpAddress(*server.getsockname()[:2])


def read_token(file: Path | None = None) -> str | None:
    """Return the token in a file, or else in the environment, or None."""
    if file is None:
        token = os.environ.get(TOKEN_VARIABLE, "").strip()
        return _checked(token, TOKEN_VARIABLE) if token else None
    try:
        with file.open(encoding="utf-8-sig", errors="replace") as lines:
            return _checked(lines.read(2 * MAX_TOKEN_LENGTH).strip(), str(file))
    except OSError as error:
        raise InputError(f"cannot read the token in {file}: {describe(error)}") from None


def describe(error: Exception) -> str:
    """Return the system's words for an error, without its number."""
    return getattr(error, "strerror", None) or str(error) or type(error).__name__


def _checked(token: str, origin: str) -> str:
    if not 0 < len(token) <= MAX_TOKEN_LENGTH or not (token.isascii() and token.isprintable()):
        raise InputError(
            f"the token in {origin} must be one line of 1 to {MAX_TOKEN_LENGTH:,} ASCII characters"
        )
    return token


def _digest(text: str) -> bytes:
    return hashlib.sha256(text.encode(errors="replace")).digest()


def _listen_unix(path: Path) -> socket.socket:
    if _is_abandoned(path):
        path.unlink()
    server = socket.socket(socket.AF_UNIX)
    with contextlib.ExitStack() as undo:
        undo.callback(server.close)
        server.bind(str(path))
        path.chmod(0o600)  # Nobody can connect before `listen`, so there is no gap.
        server.listen(512)
        undo.pop_all()
    return server


def _is_abandoned(path: Path) -> bool:
    """Say whether the path is a socket that a killed server left behind."""
    if not path.exists() or not stat.S_ISSOCK(path.lstat().st_mode):
        return False
    with socket.socket(socket.AF_UNIX) as probe:
        probe.settimeout(1)
        try:
            probe.connect(str(path))
        except ConnectionRefusedError:
            return True
    return False
