"""What every request must pass before a route sees it."""

import os
from pathlib import Path
from urllib.parse import urlsplit

from starlette.datastructures import Headers
from starlette.responses import JSONResponse, Response
from starlette.types import ASGIApp, Receive, Scope, Send

from tnkf_stream.errors import InputError
from tnkf_stream.sources.sockets.access import TOKEN_VARIABLE, Access, read_token
from tnkf_stream.sources.sockets.addresses import is_loopback

QUERY_TOKEN_VARIABLE = "TNKF_QUERY_TOKEN"
MAX_HEADER_BYTES = 64 << 10
RETRY_SECONDS = 1
# These hold nothing of the model. The page asks for the token itself.
OPEN_PATHS = ("/", "/healthz", "/readyz", "/openapi.json")
QUERY_PATHS = ("/predict", "/forecast", "/status", "/metrics")
# The key, in a request's scope, that is true where its token allows queries only.
QUERIES_ONLY = "tnkf_stream.queries_only"


def read_query_token(file: Path | None, access: Access) -> str | None:
    """Return the token that allows queries only: from a file, or else the environment, or None."""
    token = read_token(file) if file else os.environ.get(QUERY_TOKEN_VARIABLE, "").strip()
    if not token:
        return None
    if not (token.isascii() and token.isprintable()):
        raise InputError(f"the token in {QUERY_TOKEN_VARIABLE} must be one line of ASCII")
    if access.admits(token):
        raise InputError(
            "the query token needs another one beside it that guards learning: "
            f"set {TOKEN_VARIABLE} or give --token-file"
        )
    return token


class Guard:
    """Asks for a token. Where there is none, keeps out pages of other sites in a browser."""

    def __init__(self, app: ASGIApp, access: Access, query_token: str | None = None) -> None:
        self._app, self._access = app, access
        self._queries = None if query_token is None else Access(query_token)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        # The server sees its own scope, and so still leaves out the body of a reply to HEAD.
        scope = {**scope, "method": "GET"} if scope["method"] == "HEAD" else scope
        await (self._refusal(scope) or self._app)(scope, receive, send)

    def _check_token(self, scope: Scope, authorization: str) -> Response | None:
        scheme, _, offered = authorization.partition(" ")
        bearer = offered.strip() if scheme.lower() == "bearer" else None
        if scope["path"] in OPEN_PATHS or self._access.admits(bearer):
            return None
        if self._queries is not None and self._queries.admits(bearer):
            scope[QUERIES_ONLY] = True
            allowed = scope["path"] in QUERY_PATHS
            return None if allowed else failure(403, "this token allows queries only")
        reason = "the token is wrong" if offered else "send `Authorization: Bearer TOKEN`"
        return failure(401, reason, {"www-authenticate": "Bearer"})

    def _refusal(self, scope: Scope) -> Response | None:
        # The server's own limit holds only while the headers are incomplete.
        if sum(len(name) + len(value) for name, value in scope["headers"]) > MAX_HEADER_BYTES:
            return failure(431, f"the headers are past the limit of {MAX_HEADER_BYTES >> 10} KiB")
        headers = Headers(scope=scope)
        if self._access.token is not None:
            return self._check_token(scope, headers.get("authorization", ""))
        host = headers.get("host", "localhost")
        # A site can point its own name at 127.0.0.1, and then counts as the same origin.
        if not _names_loopback(host):
            return failure(403, "without a token, the Host header must name loopback")
        ours = f"{scope['scheme']}://{host}"
        if headers.get("origin", ours).lower() != ours.lower():
            return failure(403, "requests from a page of another origin are refused")
        return None


def failure(status: int, reason: str, headers: dict[str, str] | None = None) -> Response:
    """Return the one shape that every error has."""
    if status == 503:
        headers = {"retry-after": str(RETRY_SECONDS), **(headers or {})}
    return JSONResponse({"error": reason.encode(errors="replace").decode()}, status, headers)


def _names_loopback(host: str) -> bool:
    if host.startswith("127.0.0.1:") and host[10:].isdigit():  # The common case, kept quick.
        return True
    try:
        return "@" not in host and is_loopback(urlsplit(f"//{host}").hostname or "")
    except ValueError:
        return False
