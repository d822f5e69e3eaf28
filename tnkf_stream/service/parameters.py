"""Warns of query parameters that a route does not know. Refusing them would break old clients."""

from collections.abc import Collection, Mapping
from urllib.parse import parse_qsl, quote

from starlette.types import ASGIApp, Message, Receive, Scope, Send

_MOST_NAMES, _LONGEST_NAME = 5, 40


def warning_of_unknown(app: ASGIApp, known: Mapping[str, Collection[str]]) -> ASGIApp:
    """Add a `Warning` header to the app's replies. `known` has the parameters of each path."""

    async def warned(scope: Scope, receive: Receive, send: Send) -> None:
        query, names = scope["query_string"], known.get(scope["path"])
        warning = _warning(query, names) if query and names is not None else None

        async def adding(message: Message) -> None:
            if message["type"] == "http.response.start":
                message = {**message, "headers": [*message["headers"], (b"warning", warning)]}
            await send(message)

        await app(scope, receive, adding if warning else send)

    return warned


def _warning(query: bytes, known: Collection[str]) -> bytes | None:
    given = dict(parse_qsl(query.decode("latin-1"), keep_blank_values=True))
    if not (unknown := [name for name in given if name not in known]):
        return None
    # Escaped as in a URL, so that no name can end the quotes or the header.
    shown = ", ".join(quote(name[:_LONGEST_NAME], safe="") for name in unknown[:_MOST_NAMES])
    taken = ", ".join(known) or "none"
    return f'299 - "unknown query parameter {shown} is ignored; this route takes {taken}"'.encode()
