"""Picks the settings that the user left open, by held-out error on a subset of the rows.

A candidate is scored by a dense stand-in for the filter. At rank 1, P stays close to its prior,
and the filter is then one triangular solve. With P unrounded it is the closed-form posterior.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np

from tnkf_stream.arrays import Floats, Ints
from tnkf_stream.dual.problem import labels
from tnkf_stream.dual.problem.kernels import Comparer, Kernel
from tnkf_stream.dual.problem.normalising import normalise
from tnkf_stream.dual.relevance import feature_weights

FIT_ROWS = 1000
HELD_OUT_ROWS = 1000
MIN_ROWS_FOR_WEIGHTS = 100
PROBES = 64
ENDINGS = 6
WIDTHS = 7
# 1/γ over the kernel's diagonal, and noise ÷ prior over a dual row's squared length.
RIDGES = (0.1, 1.0, 5.0)
DAMPINGS = (0.03, 0.4, 3.0)
EXACT_DAMPINGS = (1e-6, 1e-3)
# Rounding is safe where 1/γ dominates each row, so it is this many times the heaviest row's sum.
DOMINANCE = 3.0

# Nothing is rounded; P alone is, to rank 1; or anything else.
Regime = Literal["exact", "plain", "rounded"]


class Choice(NamedTuple):
    """Settings, where None means that the search is to choose."""

    gamma: float | None
    sigma2: float | None
    noise_variance: float | None
    prior_variance: float | None


class Settled(NamedTuple):
    gamma: float
    sigma2: float
    noise_variance: float
    prior_variance: float


@dataclass(frozen=True)
class Problem:
    """`points` (rows, width) and `targets` (rows, outputs); `n_classes` is 0 for regression."""

    points: Floats
    targets: Floats
    n_classes: int
    kernel: Kernel
    regime: Regime
    may_normalise: bool


class Outcome(NamedTuple):
    """The settings, a weight for each coordinate where those help, and whether to normalise."""

    settled: Settled
    weights: Floats | None = None
    normalised: bool = False


class _Trial(NamedTuple):
    loss: float
    sigma2: float
    ridge: float
    damping: float
    noise_variance: float
    normalised: bool


def settle(problem: Problem, given: Choice, features: Ints | None, seed: int) -> Outcome:
    """Search. Weights are tried only with `features`, which `feature_weights` describes."""
    if problem.kernel.name == "linear":
        given = given._replace(sigma2=1.0)
    if given.gamma and given.sigma2 and given.noise_variance:
        prior = given.prior_variance or given.gamma**2 * given.noise_variance
        return Outcome(Settled(given.gamma, given.sigma2, given.noise_variance, prior))
    rows = np.random.default_rng(seed).permutation(len(problem.points))
    cut = min(FIT_ROWS, len(rows) - len(rows) // 3)
    fit, held = rows[:cut], rows[cut : cut + HELD_OUT_ROWS] if cut < len(rows) else rows
    unit = float(np.abs(problem.targets).max()) or 1.0
    problem = replace(problem, targets=problem.targets / unit)
    best, weights = _Search(problem, given, fit, held).best(), None
    if features is not None and features[-1] > 0 and len(rows) >= MIN_ROWS_FOR_WEIGHTS:
        tried = feature_weights(problem.points[fit], problem.targets[fit], features)
        weighted = replace(problem, points=problem.points * tried)
        if (trial := _Search(weighted, given, fit, held).best()).loss < best.loss:
            problem, best, weights = weighted, trial, tried
    sigma2, ridge, squared_length = _at_full_size(problem, given, best, fit, held[:PROBES])
    ratio = _fixed_ratio(given) or best.damping * squared_length
    noise = given.noise_variance
    if noise is None:
        noise = (
            ratio * given.prior_variance if given.prior_variance else best.noise_variance * unit**2
        )
    gamma = given.gamma or _short(1 / ridge)
    noise = given.noise_variance or _short(noise)
    prior = given.prior_variance or (gamma**2 * noise if given.gamma else _short(noise / ratio))
    settled = Settled(gamma, given.sigma2 or _short(sigma2), noise, prior)
    return Outcome(settled, weights, best.normalised)


class _Search:
    def __init__(self, problem: Problem, given: Choice, fit: Ints, held: Ints) -> None:
        self._problem, self._given = problem, given
        self._fit_targets, self._held_targets = problem.targets[fit], problem.targets[held]
        if problem.may_normalise:
            self._fit_targets = np.c_[self._fit_targets, np.ones(len(fit))]
        compare = Comparer(problem.kernel.name, problem.points[fit])
        self._among, self._across = compare(problem.points[fit]), compare(problem.points[held])

    def best(self) -> _Trial:
        if self._given.sigma2:
            return min(self._trials(self._given.sigma2))
        if self._problem.kernel.name == "rbf":
            widest = _typical(self._among)
            widths = np.geomspace(_typical(_nearest(self._among)) / 8, widest, WIDTHS)
        else:
            widths = _typical(self._among.diagonal()) * np.array([0.25, 1.0, 4.0])
        best = min(trial for width in widths for trial in self._trials(float(width)))
        step = float(np.sqrt(widths[1] / widths[0]))
        return min(best, *self._trials(best.sigma2 * step), *self._trials(best.sigma2 / step))

    def _trials(self, sigma2: float) -> Iterator[_Trial]:
        problem, fixed = self._problem, _fixed_ratio(self._given)
        exact, kernel = problem.regime == "exact", replace(problem.kernel, sigma2=sigma2)
        among, across = kernel.of(self._among.copy()), kernel.of(self._across.copy())
        among[np.abs(among) < 1e-30] = 0.0  # Products of these would be subnormal, and slow.
        squared = among @ among.T
        lengths = np.einsum("ij,ij->i", across, across)
        for ridge in self._ridges(among):
            gram = squared + 2 * ridge * among
            diagonal = gram.diagonal() + ridge**2
            length = float(diagonal.mean())
            for damping in [fixed / length] if fixed else EXACT_DAMPINGS if exact else DAMPINGS:
                np.fill_diagonal(gram, diagonal + max(damping, 1e-12) * length)
                steps = self._steps(gram)
                scores = across @ (among @ steps + ridge * steps)
                # A row for each held-out point at each ending.
                scores = scores.reshape(-1, self._fit_targets.shape[1])
                truth = self._held_targets.repeat(len(scores) // len(across), axis=0)
                inflation = 1 + (not exact) * lengths / (damping * length)
                spreads = np.sqrt(inflation).repeat(len(scores) // len(across))
                for normalised in (False, True) if problem.may_normalise else (False,):
                    fitted = scores[:, : truth.shape[1]]
                    if normalised:
                        fitted = normalise(scores, ridge, self._fit_targets[:, 0])[0][:, None]
                    noise = _covering_noise((fitted - truth)[:, 0] / spreads)
                    yield _Trial(
                        self._loss(fitted, truth), sigma2, ridge, damping, noise, normalised
                    )

    def _steps(self, gram: Floats) -> Floats:
        """Return how much of each dual row is in the weights, as (rows, endings · outputs).

        Large steps leave a model at the mercy of its last rows, and one ending could be lucky.
        """
        from scipy.linalg import solve_triangular

        if self._problem.regime == "exact":
            return np.asarray(np.linalg.solve(gram, self._fit_targets), dtype=np.float64)
        steps = solve_triangular(gram, self._fit_targets, lower=True, check_finite=False)
        ends = np.ceil(len(steps) * np.linspace(1, 0.9, ENDINGS))
        return np.hstack([steps * (np.arange(len(steps)) < end)[:, None] for end in ends])

    def _ridges(self, among: Floats) -> list[float]:
        if self._given.gamma:
            return [1 / self._given.gamma]
        if self._problem.regime == "rounded":
            return [_dominant_ridge(among)]
        return [_typical(among.diagonal()) * ridge for ridge in RIDGES]

    def _loss(self, scores: Floats, truth: Floats) -> float:
        """Return the squared error, which for classes is that of the probabilities."""
        n_classes = self._problem.n_classes
        if n_classes:
            scores = labels.probabilities_of(scores, n_classes, self._problem.kernel.name)
            truth = (labels.margins_of(truth, n_classes) + 1) / 2
        return float(np.nan_to_num(((scores - truth) ** 2).mean(), nan=np.inf))


def _covering_noise(errors: Floats) -> float:
    """Return the variance whose 95% interval holds 95% of the errors."""
    return max(float(np.quantile(np.abs(errors), 0.95) / 1.96) ** 2, 1e-12)


def _at_full_size(
    problem: Problem, given: Choice, best: _Trial, fit: Ints, probes: Ints
) -> tuple[float, float, float]:
    """Carry σ² and 1/γ over to all the rows, and add the squared length of a dual row there."""
    compare, sigma2 = Comparer(problem.kernel.name, problem.points), best.sigma2
    blocks = np.array_split(probes, -(-len(probes) // 8))
    if problem.kernel.name == "rbf" and given.sigma2 is None:
        measured = (compare(problem.points[block]) for block in blocks)
        nearest = np.hstack([[_nearest(block), _nearest(block[:, fit])] for block in measured])
        # More rows allow both a narrower kernel and more rows under it. This goes half way.
        sigma2 *= min(1.0, float(np.sqrt(_typical(nearest[0]) / _typical(nearest[1]))))
    kernel, squares, diagonal, dominant = replace(problem.kernel, sigma2=sigma2), 0.0, 0.0, 0.0
    for block in blocks:
        rows = kernel.of(compare(problem.points[block]))
        squares += float(np.einsum("ij,ij", rows, rows))
        diagonal += float(rows[np.arange(len(block)), block].sum())
        dominant = max(dominant, _dominant_ridge(rows))
    ridge = dominant if problem.regime == "rounded" and not given.gamma else best.ridge
    return sigma2, ridge, (squares + 2 * ridge * diagonal) / len(probes) + ridge**2


def _dominant_ridge(rows: Floats) -> float:
    return DOMINANCE * float(np.abs(rows).sum(axis=1).max()) or 1.0


def _fixed_ratio(given: Choice) -> float | None:
    """Return noise ÷ prior where the user's settings fix it. γ alone implies the paper's prior."""
    if given.prior_variance:
        return given.noise_variance / given.prior_variance if given.noise_variance else None
    return given.gamma**-2 if given.gamma else None


def _nearest(squares: Floats) -> Floats:
    """Return each row's least squared distance, copies of the point itself aside."""
    distinct = squares > 1e-13 * squares.max()
    nearest: Floats = np.where(distinct, squares, squares.max()).min(axis=1)
    return nearest


def _typical(values: Floats) -> float:
    positive = values[values > 0]
    return float(np.median(positive)) if positive.size else 1.0


def _short(number: float) -> float:
    """Keep three digits, so that the values that are reported are the ones in use."""
    return float(f"{number:.3g}")
