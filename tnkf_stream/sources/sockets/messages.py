"""The control messages of the socket protocol. Each is one line of JSON."""

from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationError

HELLO_KEY = "tnkf_stream"
# The key, in an Arrow batch's custom metadata, of the number of its first row.
FIRST_ROW_KEY = "tnkf_stream.first_row"
MAX_NAME_LENGTH = 200


class Hello(BaseModel):
    """A producer's optional first line. Arrow or JSON Lines follow it."""

    model_config = ConfigDict(extra="forbid", strict=True)

    tnkf_stream: Literal[1] = Field(description="The version of the protocol.")
    token: str | None = Field(default=None, description="The server's token, if it has one.")
    producer: str | None = Field(
        default=None,
        min_length=1,
        max_length=MAX_NAME_LENGTH,
        description="A name. The server counts its rows, and drops those that it already has.",
    )
    first_row: int = Field(
        default=0, ge=0, lt=2**63, description="The number of the row that follows, from 0."
    )
    acknowledge: bool = Field(
        default=False, description="Ask for replies. The producer must then read them."
    )
    describe: bool = Field(default=False, description="Ask for `expected` in the first reply.")


class Expected(BaseModel):
    """What the server needs of a row."""

    task: Literal["regression", "classification"] | None = Field(description="Null until settled.")
    key: str | None = Field(description="The column that a keyed model needs.")
    features: dict[str, str] = Field(description="Rows must have one of these, if any are listed.")
    reading: dict[str, Any] = Field(description="How cells are read, as in `info --json`.")


class Reply(BaseModel):
    """A line from the server: at once after the hello, and whenever more rows are durable."""

    acknowledged: int = Field(
        ge=0, description="How many of the producer's rows are durable, over all its connections."
    )
    target: str | None = Field(
        default=None, description="In the first reply: the column that a row needs, once known."
    )
    expected: Expected | None = Field(default=None, description="If the hello asked for it.")
    error: str | None = Field(default=None, description="Why the server closes the connection.")
    retry: bool = Field(default=False, description="Whether connecting again may help.")


def as_line(message: Hello | Reply) -> bytes:
    """Encode a message, leaving out what is default.

    >>> as_line(Reply(acknowledged=3))
    b'{"acknowledged":3}\\n'
    """
    return message.model_dump_json(exclude_defaults=True).encode() + b"\n"


def first_fault(error: ValidationError) -> str:
    """Say in one line what is wrong with a message, without quoting it: it may hold a token."""
    fault = error.errors()[0]
    rows = [f"row {part}" for part in fault["loc"][:1] if isinstance(part, int)]
    fields = [f"`{part:.50}`" for part in fault["loc"] if isinstance(part, str)][:1]
    return ": ".join([*rows, *fields, fault["msg"][:1].lower() + fault["msg"][1:]])


def json_schemas() -> dict[str, dict[str, Any]]:
    """Return each message's JSON Schema, by the name of its file."""
    return {
        "socket-hello.schema.json": Hello.model_json_schema(),
        "socket-reply.schema.json": Reply.model_json_schema(),
    }
