"""The JSON that the routes take and give. The OpenAPI document is made from these."""

from datetime import datetime
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from tnkf_stream.training.loop.history import RECENT_ROWS

MAX_ID_LENGTH = 200
MAX_WARNINGS = 20

Id = (
    Annotated[str, Field(min_length=1, max_length=MAX_ID_LENGTH)]
    | Annotated[int, Field(gt=-(2**64), lt=2**64)]
)
Label = str | bool | int | float


class Query(BaseModel):
    """A row to predict."""

    model_config = ConfigDict(extra="forbid", strict=True)

    features: dict[str, Any] = Field(description="Values by column; a keyed model's key is one.")
    id: Id | None = Field(None, description="Remember this prediction, for a label to come.")
    ahead: Annotated[float, Field(ge=0)] | Literal["far"] | None = Field(
        None, description="How many rows ahead this one lies. It overrides `?ahead=`."
    )


class Example(BaseModel):
    """A row to learn: its features, or the id of a prediction, and its target."""

    model_config = ConfigDict(extra="forbid", strict=True)

    features: dict[str, Any] | None = Field(
        None, description="With the key and the weight. Default: those sent with the id."
    )
    id: Id | None = Field(None, description="The id of a remembered prediction.")
    target: Label


class Prediction(BaseModel):
    """Regression fills `variance`, `lower` and `upper`; classification fills `probabilities`."""

    prediction: Label | None = Field(description="The mean, or the likeliest label.")
    variance: float | None = Field(None, description="It includes the noise.")
    lower: float | None = None
    upper: float | None = None
    quantiles: dict[str, float | None] | None = Field(None, description="By level, on request.")
    model_variance: float | None = Field(None, description="Without the noise, on request.")
    probabilities: dict[str, float | None] | None = None
    rows: int = Field(description="How many rows the answering model had learned.")
    known_key: bool | None = Field(None, description="For a keyed model: false for a new key.")
    id: Id | None = None
    unknown_features: list[str] | None = Field(
        None, description="Columns of this row that the model has never met, if there are any."
    )
    warnings: list[str] | None = Field(
        None, description="Cells of this row that go against the model's reading, if there are any."
    )


class NotLearned(BaseModel):
    row: int = Field(description="Its place in the request, from 0.")
    reason: str


class Learned(BaseModel):
    accepted: int = Field(description="How many rows this request made durable, less any skipped.")
    rows: int = Field(description="How many rows the model that now answers has learned.")
    skipped: list[NotLearned] | None = Field(
        None, description="Rows that the learner itself refused, if there are any."
    )
    warnings: list[str] | None = Field(
        None, description="The first cells that go against the model's reading, if there are any."
    )


class Snapshot(BaseModel):
    id: int
    rows: int
    bytes: int
    created: datetime


class Connections(BaseModel):
    """Producers' connections: those open now, and counts since the process began."""

    open: int
    accepted: int
    refused: int
    broken: int


class Requests(BaseModel):
    """One route's requests since the process began."""

    count: int = 0
    refused: int = Field(default=0, description="Those with a status of 4xx.")
    failed: int = Field(default=0, description="Those with a status of 5xx.")
    seconds: float = Field(default=0.0, description="The time that all of them took.")


class Skipped(BaseModel):
    where: str
    reason: str


class Horizon(BaseModel):
    """The learner's own estimate of how it does on rows at some distance."""

    ahead: float | None = Field(description="In rows. Null for far.")
    metrics: dict[str, float | None] = Field(
        description="rmse and coverage, or accuracy and brier."
    )


class Status(BaseModel):
    model: str
    training: bool = Field(description="False where the server only follows snapshots.")
    not_ready: str | None = Field(description="Why `/readyz` fails, or null where it does not.")
    source: str | None
    rows: int = Field(description="How many rows the model has learned.")
    waiting: int = Field(description="Rows that have arrived and are queued.")
    skipped: int
    skipped_by_reason: dict[str, int] = Field(description="unreadable, target, key and other.")
    first_skipped: list[Skipped]
    metrics: dict[str, float | None] = Field(description="Over the model's whole life.")
    recent_metrics: dict[str, float | None] = Field(
        description=f"Over the last {RECENT_ROWS:,} scored rows."
    )
    horizons: list[Horizon] = Field(description="Empty for keyed and dual models.")
    task: str | None
    target: str | None
    key: str | None
    columns: dict[str, str] = Field(description="Each feature's kind: number, category or time.")
    learner: dict[str, Any] = Field(
        description="The solver's facts, such as `forgetting`, `least_forgetting`, `time`, "
        "`memory_rows`, `steps` and `sparse_effects`."
    )
    connections: Connections | None = Field(description="Null where the source is no socket.")
    requests: dict[str, Requests] = Field(description="By route.")
    snapshots: list[Snapshot]
    last_row_at: datetime | None = Field(description="When a row was last learned and scored.")
    store_bytes: int | None = Field(description="The whole store's size, as last seen.")
    pending_labels: int | None = Field(description="Predictions that wait for a late label.")
    history: list[dict[str, float | None]] | None = Field(
        description="With `?history=true`: `rows`, `time` and the metrics of up to 256 windows."
    )


class Health(BaseModel):
    ok: bool


class Failure(BaseModel):
    error: str = Field(description="One line that names the cause.")


class SeriesForecast(BaseModel):
    name: str | None = Field(description="The series' name, or null where there is only one.")
    time: list[str | int | float] = Field(description="Each step's ISO 8601 time, or its number.")
    prediction: list[float]
    variance: list[float]
    lower: list[float]
    upper: list[float]
    quantiles: dict[str, list[float]]
    past: list[tuple[str | int | float, float]] = Field(description="Pairs of a time and a target.")


class Forecast(BaseModel):
    rows: int = Field(description="How many rows the model had learned.")
    missing_inputs: list[str] = Field(description="The inputs that count as missing.")
    series: list[SeriesForecast]
