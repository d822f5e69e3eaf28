"""The flags of `train --solver dual`, and the estimator settings that they stand for."""

from collections.abc import Callable
from typing import Annotated, Any

import typer

from tnkf_stream.errors import InputError
from tnkf_stream_cli.options.groups import Flags


def _option(flag: str, text: str, metavar: str | None = "NUMBER") -> Any:
    return typer.Option(
        flag, help=text, metavar=metavar, rich_help_panel="Dual solver", show_default=False
    )


class DualFlags(Flags):
    gamma: Annotated[
        float | None, _option("--gamma", "Regularisation γ; larger fits closer. Default: chosen.")
    ] = None
    sigma2: Annotated[
        float | None, _option("--sigma2", "The kernel's width σ². Default: chosen.")
    ] = None
    degree: Annotated[
        int | None, _option("--degree", "Degree of --kernel poly. Default: 3.", "N")
    ] = None
    prior_variance: Annotated[
        float | None,
        _option(
            "--prior-variance",
            "Prior variance of each weight. "
            "Default: γ² × noise variance with --gamma, else chosen.",
        ),
    ] = None
    eps: Annotated[
        str | None,
        _option(
            "--eps",
            "Rounding tolerances: one number, or some of m, c, P, k, Pc and test, as in "
            "c=0.003,P=0.015. Default: 0.",
            "TOLERANCES",
        ),
    ] = None
    max_rank: Annotated[
        str | None,
        _option(
            "--max-rank",
            "Rank caps, written as --eps is; 'none' lifts them. Default: P=1, or P=16 where --eps "
            "covers P.",
            "CAPS",
        ),
    ] = None
    no_scale: Annotated[
        bool, _option("--no-scale", "Leave numeric features unstandardised.", None)
    ] = False
    constraint: Annotated[bool, _option("--constraint", "Learn the row Σα = 0 first.", None)] = (
        False
    )
    stop_norm: Annotated[
        float | None, _option("--stop-norm", "Stop early once the norm of P is at most this.")
    ] = None
    stop_change: Annotated[
        float | None,
        _option("--stop-change", "Stop early once a row changes the norm of P by at most this."),
    ] = None
    stop_residual: Annotated[
        float | None,
        _option("--stop-residual", "Stop early once the KKT residual is at most this."),
    ] = None
    stop_patience: Annotated[
        int | None,
        _option("--stop-patience", "Rows on end that a stop must hold for. Default: 5.", "ROWS"),
    ] = None

    def settings(self) -> dict[str, Any]:
        """Return the settings that were given, under the estimator's names."""
        settings = {name: value for name, value in self.given().items() if value is not False}
        if self.eps is not None:
            settings["eps"] = _one_or_each("--eps", self.eps, float, "c=0.003,P=0.015 or 0.01")
        if self.max_rank is not None:
            caps = _one_or_each("--max-rank", self.max_rank, _cap, "c=4,P=8 or 4 or none")
            settings["max_rank"] = "none" if caps is None else caps  # None would mean "not given".
        if settings.pop("no_scale", False):
            settings["scale"] = False
        return settings


def _cap(text: str) -> int | None:
    return None if text.strip().lower() == "none" else int(text)


def _one_or_each(flag: str, text: str, read: Callable[[str], Any], example: str) -> Any:
    try:
        if "=" not in text:
            return read(text)
        pairs = [part.split("=") for part in text.split(",")]
        values = {name.strip(): read(value) for name, value in pairs}
    except ValueError:
        raise InputError(f"{flag} cannot read {text!r}: write it as {example}") from None
    if len(values) < len(pairs):
        raise InputError(f"{flag} names a quantity twice in {text!r}")
    return values
