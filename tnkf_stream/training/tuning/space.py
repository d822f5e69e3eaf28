"""The candidate settings of a search."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from tnkf_stream.training.models.anchors import Anchors
from tnkf_stream.training.models.single import SingleModel, new_learner
from tnkf_stream.training.plan.settings import Settings
from tnkf_stream.training.tuning.sample import Sample
from tnkf_stream.training.tuning.trial import quietly

Changes = dict[str, Any]

GRID_CHOICES: dict[str, tuple[Any, ...]] = {
    "rank": (2, 3, 4, 5, 6, 8),
    "n_basis": (4, 6, 8, 12, 16),
    "kernel": ("matern52", "rbf"),
    "width": ("auto", 0.5, 1.0, 2.0, 4.0),
    "forgetting": ("auto", 1.0, 0.9999, 0.999, 0.995),
    "n_neighbors": (0, 8, 16, 32),
}
DUAL_FORMS: tuple[Changes, ...] = ({"kernel": "poly"}, {"kernel": "linear"}, {"scale": False})
# The most by which a candidate differs from what the dual solver picks for itself, as a factor.
DUAL_SPREADS = {"gamma": 10.0, "sigma2": 8.0, "prior_variance": 30.0, "noise_variance": 1.0}
DRAWS_FOR_EACH = 50


def candidates(settings: Settings, sample: Sample, count: int) -> list[Changes]:
    """Return up to `count` different sets of changes, the first empty. What the user set stays."""
    rng = np.random.default_rng(settings.seed or 0)
    draws = (_dual if settings.solver == "dual" else _grid)(settings, sample, rng)
    found: list[Changes] = [{}]
    for _ in range(count * DRAWS_FOR_EACH):
        if len(found) == count:
            break
        changes = {
            name: value for name, value in next(draws).items() if name not in settings.given()
        }
        if changes not in found:
            found.append(changes)
    return found


def _grid(settings: Settings, sample: Sample, rng: np.random.Generator) -> Iterator[Changes]:
    defaults = SingleModel(new_learner(settings, sample.task)).settings()
    while True:
        # The defaults are good on most streams, so each is kept half of the time.
        drawn = {
            name: choices[rng.integers(len(choices))]
            for name, choices in GRID_CHOICES.items()
            if rng.random() < 0.5
        }
        yield {name: value for name, value in drawn.items() if value != defaults[name]}


def _dual(settings: Settings, sample: Sample, rng: np.random.Generator) -> Iterator[Changes]:
    # These numbers have no natural scale, so the search starts from the solver's own choice.
    pilot = new_learner(settings, sample.task)
    with quietly():
        Anchors(pilot).set(*sample.take(np.arange(2 * sample.table.n_rows // 3)))
    centre = SingleModel(pilot).describe()
    forms = list(DUAL_FORMS)
    while True:
        drawn = {
            name: float(f"{centre[name] * spread ** rng.uniform(-1, 1):.3g}")
            for name, spread in DUAL_SPREADS.items()
        }
        # Only while σ² is left to it may the solver weigh the features, which often helps more.
        if rng.random() < 0.5 or settings.kernel == "linear":
            del drawn["sigma2"]
        yield drawn
        if forms:
            yield forms.pop(0)
