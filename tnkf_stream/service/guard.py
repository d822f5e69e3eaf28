"""What every request must pass before a route sees it."""

from urllib.parse import urlsplit

from starlette.datastructures import Headers
from starlette.responses import JSONResponse, Response
from starlette.types import ASGIApp, Receive, Scope, Send

from tnkf_stream.sources.sockets.access import Access
from tnkf_stream.sources.sockets.addresses import is_loopback

# These hold nothing of the model. The page asks for the token itself.
OPEN_PATHS = ("/", "/healthz")


class Guard:
    """Asks for the token. Where there is none, keeps out pages of other sites in a browser."""

    def __init__(self, app: ASGIApp, access: Access) -> None:
        self._app, self._access = app, access

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        await (self._refusal(scope) or self._app)(scope, receive, send)

    def _refusal(self, scope: Scope) -> Response | None:
        headers = Headers(scope=scope)
        if self._access.token is not None:
            scheme, _, offered = headers.get("authorization", "").partition(" ")
            if scope["path"] in OPEN_PATHS or (
                scheme.lower() == "bearer" and self._access.admits(offered.strip())
            ):
                return None
            reason = "the token is wrong" if offered else "send `Authorization: Bearer TOKEN`"
            return failure(401, reason, {"www-authenticate": "Bearer"})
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
    return JSONResponse({"error": reason.encode(errors="replace").decode()}, status, headers)


def _names_loopback(host: str) -> bool:
    if host.startswith("127.0.0.1:") and host[10:].isdigit():  # The common case, kept quick.
        return True
    try:
        return "@" not in host and is_loopback(urlsplit(f"//{host}").hostname or "")
    except ValueError:
        return False
