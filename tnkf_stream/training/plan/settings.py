"""What a user decides about a model: the content of a `--config` file, and of the flags."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator

from tnkf_stream.errors import InputError

MAX_FILE_BYTES = 2**20

_Positive = Annotated[float, Field(gt=0)]
_Share = Annotated[float, Field(gt=0, le=1)]
_Count = Annotated[int, Field(ge=1)]

_AUTO_OR = {"forgetting": "a number in (0, 1]", "width": "a number above 0"}
_OF_THE_DATA = {"solver", "target", "task", "features", "ignore", "key", "weight"}
_OF_THE_GRID = {"rank", "n_basis", "block_size", "width", "n_neighbors", "time", "budget_mb"}
_OF_THE_GRID |= {"series", "periods", "holidays"}
_OF_BOTH = {"categorical", "kernel", "forgetting", "noise_variance", "seed"}


class Settings(BaseModel):
    """Settings of `tnkf-stream train`. One that is absent or null takes its default."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)

    solver: Literal["grid", "dual"] = Field(
        default="grid", description="The streaming learner, or the dual solver."
    )
    target: str | None = Field(default=None, description="The column to predict.")
    task: Literal["regression", "classification"] | None = None
    features: list[str] | None = Field(default=None, description="The only columns to learn from.")
    ignore: list[str] | None = Field(default=None, description="Columns to leave out.")
    key: str | None = Field(default=None, description="The column whose values each get a model.")
    weight: str | None = Field(default=None, description="The column of each row's weight.")
    time: str | None = Field(default=None, description="The column that tells the time.")
    series: list[str] | None = Field(default=None, description="The columns that name a series.")
    periods: list[Annotated[float, Field(ge=1)]] | None = Field(
        default=None, description="The lengths of the series' cycles, in steps."
    )
    holidays: str | None = Field(default=None, description="A country's code, such as GB or US-CA.")

    categorical: list[str] | None = Field(
        default=None, description="Columns whose numbers are codes."
    )
    kernel: Literal["matern52", "rbf", "linear", "poly"] | None = None
    forgetting: Literal["auto"] | _Share | None = None
    noise_variance: _Positive | None = None
    seed: Annotated[int, Field(ge=0)] | None = None

    rank: _Count | None = None
    n_basis: _Count | None = None
    block_size: _Count | None = None
    width: Literal["auto"] | _Positive | None = None
    n_neighbors: Annotated[int, Field(ge=0)] | None = None
    budget_mb: _Count | None = None

    gamma: _Positive | None = None
    sigma2: _Positive | None = None
    degree: _Count | None = None
    prior_variance: _Positive | None = None
    eps: float | dict[str, float] | None = None
    max_rank: int | str | dict[str, int | str | None] | None = None
    scale: bool | None = None
    constraint: bool | None = None
    stop_norm: float | None = None
    stop_change: float | None = None
    stop_residual: float | None = None
    stop_patience: _Count | None = None

    @field_validator("periods", mode="before")
    @classmethod
    def _split_periods(cls, value: Any) -> Any:
        return value.split(",") if isinstance(value, str) else value

    @classmethod
    def parse(cls, values: Mapping[str, Any]) -> Self:
        """Check the values, and raise InputError for the first that is wrong.

        >>> Settings.parse({"rank": 6, "forgetting": "0.99"}).learner_arguments()
        {'forgetting': 0.99, 'rank': 6}
        """
        try:
            settings = cls.model_validate(dict(values))
        except ValidationError as error:
            raise InputError(_explain(error)) from None
        for name in settings.learner_arguments().keys() - _OF_BOTH:
            owner = "grid" if name in _OF_THE_GRID else "dual"
            if owner != settings.solver:
                raise InputError(f"{_flag(name)} applies only to --solver {owner}")
        for name in ("key", "weight"):
            if settings.solver == "dual" and getattr(settings, name) is not None:
                raise InputError(f"{_flag(name)} applies only to --solver grid")
        return settings

    def given(self) -> dict[str, Any]:
        """Return the settings that are not left to their defaults, as plain JSON."""
        return {name: value for name, value in self if value is not None}

    def learner_arguments(self) -> dict[str, Any]:
        """Return the keywords for the estimator's constructor."""
        return {name: value for name, value in self.given().items() if name not in _OF_THE_DATA}


def read_settings(path: Path | None, flags: Mapping[str, Any]) -> Settings:
    """Return the file's settings, overridden by each flag that is not None."""
    given = {name: value for name, value in flags.items() if value is not None}
    return Settings.parse(({} if path is None else _read_file(path)) | given)


def _read_file(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            values = json.loads(file.read(MAX_FILE_BYTES))
        Settings.model_validate(values)
    except OSError as error:
        raise InputError(f"cannot read the settings in {path}: {error.strerror}") from None
    except ValidationError as error:
        raise InputError(f"{path}: {_explain(error, flags=False)}") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not a JSON settings file: {error}") from None
    return dict(values)


def _flag(name: str) -> str:
    return "--no-scale" if name == "scale" else "--" + name.replace("_", "-")


def _explain(error: ValidationError, *, flags: bool = True) -> str:
    first = error.errors()[0]
    if not first["loc"]:
        return "the settings must be a JSON object"
    name = str(first["loc"][0])
    if first["type"] == "extra_forbidden":
        return f"there is no setting {name!r:.60}"
    wanted = dict.fromkeys(
        problem["msg"].removeprefix("Input should be ").partition(", unable")[0]
        for problem in error.errors()
        if problem["loc"][0] == name
    )
    if name in _AUTO_OR:
        wanted = {f"auto or {_AUTO_OR[name]}": None}
    subject = _flag(name) if flags else name
    return f"{subject} must be {' or '.join(wanted)}, not {first['input']!r:.60}"
