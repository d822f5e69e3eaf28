"""The HTTP routes.

Bodies are read by hand, not by FastAPI's parameters: that keeps them within limits, lets one route
take JSON or Arrow, and costs a request far less of the interpreter that training shares.
"""

import math
from typing import Any

from anyio import CapacityLimiter, to_thread
from fastapi import APIRouter, FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import HTMLResponse, PlainTextResponse
from pydantic_core import to_json
from starlette.exceptions import HTTPException
from starlette.routing import Route

from tnkf_stream.errors import InputError, TNKFError
from tnkf_stream.service import prometheus, shapes
from tnkf_stream.service.backends import Backend, Refusal
from tnkf_stream.service.bodies import ARROW, JSON, media_type, read_body
from tnkf_stream.service.guard import QUERIES_ONLY, Guard, failure
from tnkf_stream.service.learning import LearnHandler
from tnkf_stream.service.openapi import describe, operation
from tnkf_stream.service.page import status_page
from tnkf_stream.service.predicting import PredictHandler, Question
from tnkf_stream.sources.sockets.access import Access
from tnkf_stream.store.records import SnapshotInfo

# Requests that wait for the disk or the trainer get threads of their own, so that they cannot
# hold up predictions.
_WAITING_THREADS = 64

routes = APIRouter()


@routes.post("/predict", **operation(shapes.Query, shapes.Prediction, arrow=True))
async def predict(request: Request) -> Response:
    """Predict one row, a list of rows, or the rows of an Arrow stream."""
    question = Question(
        arrow_in=media_type(request, JSON, ARROW) == ARROW,
        arrow_out=ARROW in request.headers.get("accept", ""),
        level=_level(request),
        may_remember=not request.scope.get(QUERIES_ONLY),
        body=await read_body(request),
    )
    oracle: PredictHandler = request.app.state.oracle
    if oracle.is_quick(question):  # A hop to a thread would cost more than the answer.
        content = oracle.answer(question)
    else:
        content = await to_thread.run_sync(oracle.answer, question)
    return Response(content, media_type=ARROW if question.arrow_out else JSON)


@routes.post("/learn", **operation(shapes.Example, shapes.Learned))
async def learn(request: Request) -> Response:
    """Learn one row or a list of rows, all or none. The reply comes once they are durable."""
    state = request.app.state
    state.backend.require_learning()
    media_type(request, JSON)
    body = await read_body(request)
    learned = await to_thread.run_sync(state.teacher.learn, body, limiter=state.waiting)
    return Response(to_json(learned), media_type=JSON)


@routes.post("/snapshot", **operation())
async def snapshot(request: Request) -> shapes.Snapshot:
    """Store a snapshot that holds every row accepted so far."""
    state = request.app.state
    return _listed(await to_thread.run_sync(state.backend.snapshot, limiter=state.waiting))


@routes.get("/status", **operation())
def status(request: Request, history: bool = False) -> shapes.Status:
    """Say what the model has learned, how well it predicts, and what is stored."""
    backend: Backend = request.app.state.backend
    published = backend.published
    points = published.history.points() if history and published.history else []
    return shapes.Status(
        model=backend.store.model,
        snapshots=[_listed(info) for info in backend.store.snapshots()],
        history=points if history else None,
        **published.status,
        **backend.facts(),
    )


@routes.get("/healthz", openapi_extra={"security": []})
async def healthz() -> shapes.Health:
    """Say that the server is up."""
    return shapes.Health(ok=True)


@routes.get("/metrics", response_class=PlainTextResponse)
def metrics(request: Request) -> Response:
    """Give the status in Prometheus's text format."""
    text = prometheus.exposition(status(request), request.app.state.oracle.predictions)
    return Response(text, media_type=prometheus.CONTENT_TYPE)


@routes.get("/", response_class=HTMLResponse, openapi_extra={"security": []})
async def page() -> Response:
    """Show the status page."""
    html, headers = status_page()
    return HTMLResponse(html, headers=headers)


def create_app(backend: Backend, access: Access, query_token: str | None = None) -> Guard:
    app = FastAPI(openapi_url=None, routes=routes.routes, redirect_slashes=False)
    app.state.backend = backend
    app.state.oracle, app.state.teacher = PredictHandler(backend), LearnHandler(backend)
    app.state.waiting = CapacityLimiter(_WAITING_THREADS)
    for kind in (TNKFError, HTTPException, RequestValidationError, Exception):
        app.add_exception_handler(kind, _explain)
    return Guard(app, access, query_token)


def route_names() -> list[str]:
    """Name each route, as in "POST /predict"."""
    found = (route for route in routes.routes if isinstance(route, Route))
    return [f"{method} {route.path}" for route in found for method in route.methods or ()]


def openapi_document() -> dict[str, Any]:
    return describe(routes.routes)


async def _explain(request: Request, error: Exception) -> Response:
    if isinstance(error, HTTPException):
        known = ", ".join(route_names())
        reason = f"there is no {request.method} {request.scope['path'][:100]}; try {known}"
        return failure(error.status_code, reason, dict(error.headers or {}))
    if isinstance(error, RequestValidationError):
        fault = error.errors()[0]
        return failure(400, f"{fault['loc'][-1]}: {fault['msg']}")
    if isinstance(error, Refusal):
        # The rest of a body that is too slow is not worth reading.
        closing = {"connection": "close"} if error.status == 408 else None
        return failure(error.status, str(error), closing)
    if isinstance(error, InputError):
        return failure(400, str(error))
    if isinstance(error, TNKFError):
        return failure(503, str(error), {"retry-after": "1"})
    return failure(500, f"unexpected {type(error).__name__}")


def _level(request: Request) -> float:
    text = request.query_params.get("level", "0.95") if request.scope["query_string"] else "0.95"
    try:
        level = float(text)
    except ValueError:
        level = math.nan
    if not 0.5 < 0.5 + level / 2 < 1:
        raise InputError(f"level must lie between 0 and 1, not {text!r:.40}")
    return level


def _listed(info: SnapshotInfo) -> shapes.Snapshot:
    return shapes.Snapshot(id=info.id, rows=info.rows, bytes=info.bytes, created=info.created)
