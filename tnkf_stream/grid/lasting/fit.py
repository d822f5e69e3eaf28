"""From a sample to the lasting model. The result depends on nothing but the arguments."""

from collections.abc import Generator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from tnkf_stream.arrays import Floats, Ints
from tnkf_stream.grid.filter.layout import cores_at, cores_of
from tnkf_stream.grid.filter.replay import positions_of
from tnkf_stream.grid.inputs.basis import Basis
from tnkf_stream.grid.inputs.scale import measure
from tnkf_stream.grid.inputs.schema import Column
from tnkf_stream.grid.lasting.boosting import Problem, fit_forest, measure_slopes
from tnkf_stream.grid.lasting.change import Rival, find_series, has_changed
from tnkf_stream.grid.lasting.index import build_index, usual_distance
from tnkf_stream.grid.lasting.levels import Levels, fit_levels
from tnkf_stream.grid.lasting.predictor import Predictor
from tnkf_stream.grid.lasting.preparing import Examples, outputs_of, prepare_examples
from tnkf_stream.grid.lasting.progress import within
from tnkf_stream.grid.lasting.reservoir import Sample
from tnkf_stream.grid.lasting.smooth import RunningMean, fit_smooth
from tnkf_stream.grid.running.correction import metric_of
from tnkf_stream.grid.running.frozen import FrozenMean
from tnkf_stream.grid.settings import INPUTS, N_TRAILING, TARGET, TIME, WEIGHT, GridSettings

_HOLD_OUT_EVERY = 10
_MOST_LOGIT = 12.0
_MOST_COORDINATES = 48
# Each level has a mean for this many of the commonest classes.
_LEVEL_OUTPUTS = 3
# The gains that are tried on the logits, and on how many rows.
_LOGIT_GAINS, _GAIN_ROWS = 1.2 ** np.arange(12), 8192
# The usual distance is that to the third neighbour of so many rows, each of which finds itself too.
_SPACING_ROWS, _SPACING_NEIGHBOURS = 256, 4


class Task(NamedTuple):
    """A `sample` with the `threshold` that thinned it, whose inputs are these `columns`.

    On a table, the fit may build on the `running` mean.
    """

    sample: Sample
    threshold: float
    columns: Sequence[Column]
    n_classes: int
    is_ordered: bool
    rival: Rival
    running: RunningMean | None
    settings: GridSettings


@dataclass(frozen=True)
class Fitted:
    """A `predictor` whose inputs are these `columns`, and what explains it.

    `sources` (inputs,) gives the column that each input comes from, and `tree_gains` the variance
    that the trees explain by it. `series` is what `find_series` gave. If the stream had changed,
    only the rows from number `since` on were fitted.
    """

    predictor: Predictor
    columns: list[Column]
    bases: list[Basis]
    sources: Ints
    tree_gains: Floats
    series: int
    since: int


class _Inputs(NamedTuple):
    """The examples as `rows` for the trains, with their levels' numbers, clipped to `limits`.

    Those numbers leave each row's own fold out, and `as_queried` holds them in full.
    """

    rows: Floats
    as_queried: Floats
    levels: Levels
    limits: Floats
    sources: Ints
    numeric: Ints


def fit(task: Task) -> Generator[float, None, Fitted]:
    """Yield the share of the work that is done, and return the model."""
    fitted, changed = yield from within(0.0, 0.9, _fit_sample(task))
    if changed:
        since = task.rival.since
        latest = task.sample.since(since)
        fitted, _ = yield from within(0.9, 1.0, _fit_sample(task._replace(sample=latest)))
        return replace(fitted, since=since)
    return fitted


def _fit_sample(task: Task) -> Generator[float, None, tuple[Fitted, bool]]:
    """Return the model, and whether the stream has changed."""
    rng = np.random.default_rng([task.settings.seed, len(task.sample.rows)])
    examples = prepare_examples(
        task.sample, task.threshold, task.columns, task.n_classes, task.settings, rng
    )
    yield 0.02
    units, inputs = examples.units, _inputs(examples)
    yield 0.05
    smooth, lookup, margins, positions = yield from within(
        0.05, 0.5, fit_smooth(task.running, examples, inputs.rows, inputs.levels, task.settings)
    )
    held_out = np.arange(len(margins)) % _HOLD_OUT_EVERY == 0
    problem = Problem(examples.targets, examples.weights, margins, held_out, bool(units.n_classes))
    gain = _logit_gain(problem) if units.n_classes else 1.0
    # A product of cores can run away where several features are extreme at once.
    reach = np.array(
        [-_MOST_LOGIT, _MOST_LOGIT]
        if units.n_classes
        else [examples.targets.min(), examples.targets.max()]
    )
    np.clip(gain * margins, *reach, out=margins)
    boosted = yield from within(
        0.5, 0.9, fit_forest(inputs.rows, inputs.numeric, problem, task.is_ordered, rng)
    )
    tree_gains = np.bincount(inputs.numeric, boosted.gains, len(inputs.sources)).astype(float)
    residuals = _residuals(problem)
    metric = _metric(smooth, inputs.sources, tree_gains / (gain * boosted.train_share) ** 2)
    # A level's numbers left each row's fold out, but the index must hold them as a query has them.
    if any(basis.column >= len(examples.columns) for basis in smooth.bases):
        inputs.rows[:, len(examples.columns) : TIME] = inputs.as_queried
        positions = positions_of(lookup, inputs.rows)
    known = units.centre + units.scale * examples.targets, examples.weights, residuals
    index = yield from within(0.9, 1.0, build_index(positions, metric, known))
    model = Predictor(
        units,
        examples.seasons,
        inputs.limits,
        inputs.levels,
        lookup,
        smooth.layout,
        smooth.weights,
        smooth.offset_from(units.centre),
        gain * boosted.train_share,
        reach * boosted.train_share,
        smooth.first,
        boosted.forest,
        index,
        usual_distance(index, positions[:_SPACING_ROWS], _SPACING_NEIGHBOURS),
    )
    series = find_series(examples, residuals)
    fitted = Fitted(model, examples.columns, smooth.bases, inputs.sources, tree_gains, series, 0)
    return fitted, has_changed(examples, residuals, fitted.series, task.rival)


def _inputs(examples: Examples) -> _Inputs:
    n_columns, weights = len(examples.columns), examples.weights
    words = np.flatnonzero([column.holds_words for column in examples.columns])
    levels, as_queried, held_out = fit_levels(
        examples.inputs, words, outputs_of(examples)[:, :_LEVEL_OUTPUTS], weights
    )
    sources = np.append(np.arange(n_columns), np.repeat(words, levels.numbers.shape[1]))
    rows = np.hstack([examples.inputs, held_out, np.zeros((len(weights), N_TRAILING))])
    rows[:, TARGET], rows[:, WEIGHT] = examples.targets, weights
    numeric = np.setdiff1d(np.arange(len(sources)), words)
    limits = _limits(rows, len(sources), numeric[numeric < n_columns])
    np.clip(rows[:, INPUTS], *limits, out=rows[:, INPUTS])
    return _Inputs(rows, as_queried, levels, limits, sources, numeric)


def _limits(rows: Floats, n_inputs: int, numeric: Ints) -> Floats:
    """Return the range that the sample covers in each numeric column, without its wild values."""
    limits = np.tile([[-np.inf], [np.inf]], n_inputs)
    for column in numeric:
        values = rows[~np.isnan(rows[:, column]), column]
        limits[:, column] = measure(values)[2:]
    return limits


def _logit_gain(problem: Problem) -> float:
    """Return the factor that best turns the trains' margins into logits."""
    some = slice(-_GAIN_ROWS, None)
    targets, weights, margins = problem.targets[some], problem.weights[some], problem.scores[some]
    slopes = np.empty((len(targets), 2 * margins.shape[1]), np.float32)
    all_rows = np.ones(len(targets), np.bool_)
    losses = [
        measure_slopes(Problem(targets, weights, gain * margins, all_rows, True), slopes)
        for gain in _LOGIT_GAINS
    ]
    return float(_LOGIT_GAINS[np.argmin(losses)])


def _residuals(problem: Problem) -> Floats:
    """Return what the scores leave of each target, with shape (rows, trains)."""
    n_rows, n_outputs = problem.scores.shape
    slopes = np.empty((n_rows, 2 * n_outputs), np.float32)
    measure_slopes(problem._replace(weights=np.ones(n_rows)), slopes)
    return slopes[:, :n_outputs] * np.float64(2 if problem.classifies else 1)


def _metric(smooth: FrozenMean, sources: Ints, tree_gains: Floats) -> Floats:
    """Weigh each basis's coordinate by what its feature does to the trains and the trees."""
    cores = cores_of(smooth.bases)
    # The trees see a category through its levels' numbers, which may have no core.
    homes = [j if j in cores else source for j, source in enumerate(sources)]
    influence = smooth.influence + np.bincount(homes, tree_gains, len(sources))[list(cores)]
    metric = metric_of(influence)[cores_at(smooth.bases)]
    metric[np.argsort(-metric, kind="stable")[_MOST_COORDINATES:]] = 0
    return metric
