"""The OpenAPI document of routes that read their own bodies."""

from collections.abc import Sequence
from typing import Any

from fastapi.openapi.utils import get_openapi
from pydantic import BaseModel
from starlette.routing import BaseRoute

from tnkf_stream.service import shapes
from tnkf_stream.service.bodies import ARROW, JSON

_BY_HAND = (shapes.Query, shapes.Example, shapes.Prediction, shapes.Learned)
PREDICT_PARAMETERS: dict[str, tuple[str, dict[str, Any]]] = {
    "level": (
        "The probability that the interval from `lower` to `upper` holds.",
        {"type": "number", "exclusiveMinimum": 0, "exclusiveMaximum": 1, "default": 0.95},
    ),
    "ahead": (
        "How many rows ahead the rows lie, or `far`: one for all, or one for each, with commas. "
        "Default: as a row's time says, or else the next row.",
        {"type": "string"},
    ),
    "quantiles": (
        "Also give the quantiles at these levels, as in 0.1,0.5,0.9.",
        {"type": "string"},
    ),
    "model_variance": (
        "Also give the variance without the noise.",
        {"type": "boolean", "default": False},
    ),
}
_IN_QUERY = [
    {"name": name, "in": "query", "description": description, "schema": schema}
    for name, (description, schema) in PREDICT_PARAMETERS.items()
]


def operation(
    takes: type[BaseModel] | None = None,
    gives: type[BaseModel] | None = None,
    *,
    arrow: bool = False,
) -> dict[str, Any]:
    """Return a route's keywords. A route with `arrow` answers a list with a list."""
    failed = {"model": shapes.Failure, "description": "The request was refused."}
    keywords: dict[str, Any] = {"responses": {"default": failed}}
    if takes is not None and gives is not None:
        binary = {ARROW: {"schema": {"type": "string", "format": "binary"}}} if arrow else {}
        reply = _one_or_many(gives) if arrow else _reference(gives)
        keywords["responses"][200] = {"content": {JSON: {"schema": reply}, **binary}}
        content = {JSON: {"schema": _one_or_many(takes)}, **binary}
        keywords["openapi_extra"] = {
            "requestBody": {"required": True, "content": content},
            **({"parameters": _IN_QUERY} if arrow else {}),
        }
    return keywords


def describe(routes: Sequence[BaseRoute]) -> dict[str, Any]:
    document = get_openapi(title="tnkf-stream", version="1", routes=routes)
    components = document["components"]
    for shape in _BY_HAND:
        schema = shape.model_json_schema(ref_template="#/components/schemas/{model}")
        components["schemas"] |= schema.pop("$defs", {}) | {shape.__name__: schema}
    components["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
    document["security"] = [{"token": []}, {}]  # A server on loopback may have no token.
    return document


def _reference(shape: type[BaseModel]) -> dict[str, str]:
    return {"$ref": f"#/components/schemas/{shape.__name__}"}


def _one_or_many(shape: type[BaseModel]) -> dict[str, Any]:
    return {"oneOf": [_reference(shape), {"type": "array", "items": _reference(shape)}]}
