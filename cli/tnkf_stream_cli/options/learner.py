"""The options that set up a learner. The estimators own the defaults and check the values."""

from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from tnkf_stream_cli.options.groups import Flags


def _option(flag: str, metavar: str, text: str, default: object = None) -> Any:
    """`default` is only shown. A test holds it to the estimator's."""
    text += "" if default is None else f" Default: {default}."
    return typer.Option(flag, metavar=metavar, help=text, rich_help_panel="Learner")


Config = Annotated[
    Path | None,
    _option("--config", "FILE", "Read settings from this JSON file. Flags override it."),
]
Solver = Annotated[
    Literal["grid", "dual"] | None,
    _option("--solver", "grid|dual", "The streaming learner (the default), or the dual solver."),
]


class LearnerFlags(Flags):
    """The fields are named as those of `Settings`."""

    solver: Solver = None
    rank: Annotated[
        int | None,
        _option("--rank", "N", "The tensor train's rank: higher fits richer interactions.", 5),
    ] = None
    n_basis: Annotated[
        int | None, _option("--n-basis", "N", "How finely interactions are resolved.", 8)
    ] = None
    block_size: Annotated[
        int | None,
        _option("--block-size", "N", "Parameters filtered jointly; 2048 buys accuracy with time."),
    ] = None
    n_neighbors: Annotated[
        int | None,
        _option(
            "--n-neighbors",
            "N",
            "Nearby rows that correct a prediction. 0 also drops the lasting model and forecasts.",
            8,
        ),
    ] = None
    budget_mb: Annotated[
        int | None,
        _option(
            "--budget-mb", "N", "The most memory for a model's past rows and rare levels.", 128
        ),
    ] = None
    kernel: Annotated[
        str | None,
        _option(
            "--kernel",
            "NAME",
            "matern52 or rbf; for dual, rbf, linear or poly. The first is the default.",
        ),
    ] = None
    width: Annotated[
        str | None,
        _option("--width", "auto|W", "The kernel's width on the scaled features.", "auto"),
    ] = None
    forgetting: Annotated[
        str | None,
        _option("--forgetting", "auto|L", "A factor in (0, 1]; 1 never forgets.", "auto"),
    ] = None
    noise_variance: Annotated[
        float | None,
        _option("--noise-variance", "V", "Fix the noise variance, in the target's units squared."),
    ] = None
    seed: Annotated[int | None, _option("--seed", "N", "Seeds the learner and --shuffle.", 0)] = (
        None
    )
