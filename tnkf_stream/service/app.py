"""The HTTP routes.

Bodies are read by hand, not by FastAPI's parameters: that keeps them within limits, lets one route
take JSON or Arrow, and costs a request far less of the interpreter that training shares.
"""

import inspect
from collections.abc import Mapping
from functools import cache
from typing import Annotated, Any

from anyio import CapacityLimiter, to_thread
from fastapi import APIRouter, FastAPI, Query, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import HTMLResponse, PlainTextResponse
from pydantic_core import to_json
from starlette.exceptions import HTTPException
from starlette.routing import Route
from starlette.types import ASGIApp

from tnkf_stream.errors import InputError, TNKFError
from tnkf_stream.service import forecasting, monitoring, shapes
from tnkf_stream.service.backends import Backend, Refusal
from tnkf_stream.service.bodies import ARROW, ARROW_FILE, JSON, media_type, read_body
from tnkf_stream.service.guard import QUERIES_ONLY, Guard, failure
from tnkf_stream.service.learning import LearnHandler
from tnkf_stream.service.openapi import PREDICT_PARAMETERS, describe, operation
from tnkf_stream.service.page import status_page
from tnkf_stream.service.parameters import warning_of_unknown
from tnkf_stream.service.predicting import PredictHandler, Question
from tnkf_stream.sources.sockets.access import Access
from tnkf_stream.store.outages import answering_a_request
from tnkf_stream.training.loop.asking import Wanted, read_ahead, read_number, read_quantiles

# Requests that wait for the disk or the trainer get threads of their own, so that they cannot
# hold up predictions.
_WAITING_THREADS = 64
# So do those that report, as a keyed prediction may wait for the store too.
_REPORTING_THREADS = 4

routes = APIRouter()


@routes.post("/predict", **operation(shapes.Query, shapes.Prediction, arrow=True))
async def predict(request: Request) -> Response:
    """Predict one row, a list of rows, or the rows of an Arrow stream or file."""
    parameters: Mapping[str, str] = request.query_params if request.scope["query_string"] else {}
    question = Question(
        arrow_in=media_type(request, JSON, ARROW, ARROW_FILE) != JSON,
        arrow_out=ARROW in request.headers.get("accept", ""),
        wanted=_wanted(parameters),
        ahead=_ahead(parameters),
        may_remember=not request.scope.get(QUERIES_ONLY),
        body=await read_body(request),
    )
    state = request.app.state
    handler: PredictHandler = state.predicting
    if handler.is_quick(question):  # A hop to a thread would cost more than the answer.
        content = handler.answer(question)
    else:
        limiter = state.waiting if question.may_wait_for_store else None
        with answering_a_request():
            content = await to_thread.run_sync(handler.answer, question, limiter=limiter)
    return Response(content, media_type=ARROW if question.arrow_out else JSON)


@routes.get("/forecast", **operation())
async def forecast(
    request: Request,
    steps: Annotated[int, Query(ge=1, description="How many steps to forecast.")],
    series: Annotated[list[str] | None, Query(description="A series' name. Default: all.")] = None,
    limit: Annotated[int | None, Query(ge=1, description="The most series to give.")] = None,
    past: Annotated[int, Query(ge=0, description="Also give so many of the latest steps.")] = 0,
    level: Annotated[str, Query(description=PREDICT_PARAMETERS["level"][0])] = "0.95",
    quantiles: Annotated[str | None, Query(description=PREDICT_PARAMETERS["quantiles"][0])] = None,
) -> shapes.Forecast:
    """Forecast the next steps of each series."""
    asked = steps, past, series or (), limit, _wanted(request.query_params)
    return await to_thread.run_sync(forecasting.forecast, request.app.state.backend, *asked)


@routes.post("/learn", **operation(shapes.Example, shapes.Learned))
async def learn(request: Request) -> Response:
    """Learn one row or a list of rows, all or none. The reply comes once they are durable."""
    state = request.app.state
    state.backend.require_learning()
    media_type(request, JSON)
    body = await read_body(request)
    with answering_a_request():
        learned = await to_thread.run_sync(state.learning.learn, body, limiter=state.waiting)
    return Response(to_json(learned, exclude_none=True), media_type=JSON)


@routes.post("/snapshot", **operation())
async def snapshot(request: Request) -> shapes.Snapshot:
    """Store a snapshot that holds every row accepted so far."""
    state = request.app.state
    return monitoring.listed_snapshot(
        await to_thread.run_sync(state.backend.snapshot, limiter=state.waiting)
    )


@routes.get("/status", **operation())
async def status(request: Request, history: bool = False) -> shapes.Status:
    """Say what the model has learned, how well it predicts, and what is stored."""
    monitor: monitoring.Monitor = request.app.state.monitor
    return await to_thread.run_sync(monitor.status, history, limiter=request.app.state.reporting)


@routes.get("/healthz", openapi_extra={"security": []})
async def healthz() -> shapes.Health:
    """Say that the server is up."""
    return shapes.Health(ok=True)


@routes.get("/readyz", openapi_extra={"security": []}, **operation())
async def readyz(request: Request) -> shapes.Health:
    """Say that the model can answer, and that its store works."""
    if (reason := request.app.state.backend.not_ready()) is not None:
        raise TNKFError(reason)
    return shapes.Health(ok=True)


@routes.get("/metrics", response_class=PlainTextResponse)
async def metrics(request: Request) -> Response:
    """Give the status, and counts of requests, in Prometheus's text format."""
    state = request.app.state
    text = await to_thread.run_sync(state.monitor.exposition, limiter=state.reporting)
    return Response(text, media_type=monitoring.CONTENT_TYPE)


@routes.get("/openapi.json", openapi_extra={"security": []})
def openapi() -> dict[str, Any]:
    """Give this description of the routes."""
    return openapi_document()


@routes.get("/", response_class=HTMLResponse, openapi_extra={"security": []})
async def page() -> Response:
    """Show the status page."""
    html, headers = status_page()
    return HTMLResponse(html, headers=headers)


def create_app(backend: Backend, access: Access, query_token: str | None = None) -> ASGIApp:
    # It takes no parameters from FastAPI, whose handling would add a tenth to each query.
    direct = Route("/predict", predict, methods=["POST"])
    app = FastAPI(openapi_url=None, routes=[direct, *routes.routes], redirect_slashes=False)
    monitor = monitoring.Monitor(backend)
    app.state.backend, app.state.monitor = backend, monitor
    app.state.predicting = PredictHandler(backend, monitor.predictions.inc)
    app.state.learning = LearnHandler(backend)
    app.state.waiting = CapacityLimiter(_WAITING_THREADS)
    app.state.reporting = CapacityLimiter(_REPORTING_THREADS)
    for kind in (TNKFError, HTTPException, RequestValidationError, Exception):
        app.add_exception_handler(kind, _explain)
    parameters = {name.partition(" ")[2]: list[str]() for name in route_names()}
    parameters |= {"/predict": list(PREDICT_PARAMETERS), "/status": ["history"]}
    parameters["/forecast"] = list(inspect.signature(forecast).parameters)[1:]
    warned = warning_of_unknown(app, parameters)
    return monitor.watching(Guard(warned, access, query_token), parameters)


def route_names() -> list[str]:
    """Name each route, as in "POST /predict"."""
    found = (route for route in routes.routes if isinstance(route, Route))
    return [f"{method} {route.path}" for route in found for method in route.methods or ()]


@cache
def openapi_document() -> dict[str, Any]:
    return describe(routes.routes)


async def _explain(request: Request, error: Exception) -> Response:
    if isinstance(error, HTTPException):
        known = ", ".join(route_names())
        reason = f"there is no {request.method} {request.scope['path'][:100]}; try {known}"
        headers = dict(error.headers or {})
        if "GET" in headers.get("Allow", ""):  # The guard answers HEAD, unknown to the routes.
            headers["Allow"] += ", HEAD"
        return failure(error.status_code, reason, headers)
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
        return failure(503, str(error))
    return failure(500, f"unexpected {type(error).__name__}")


def _wanted(parameters: Mapping[str, str]) -> Wanted:
    level = read_number(text := parameters.get("level", "0.95"))
    if not 0.5 < 0.5 + level / 2 < 1:
        raise InputError(f"level must lie between 0 and 1, not {text!r:.40}")
    if (switch := parameters.get("model_variance", "false").lower()) not in (
        "true",
        "false",
        "1",
        "0",
    ):
        raise InputError(f"model_variance must be true or false, not {switch!r:.40}")
    quantiles = read_quantiles(parameters.get("quantiles"), "quantiles")
    return Wanted(level, quantiles, switch in ("true", "1"))


def _ahead(parameters: Mapping[str, str]) -> list[float]:
    texts = parameters["ahead"].split(",") if "ahead" in parameters else []
    return [read_ahead(text, "ahead") for text in texts]
