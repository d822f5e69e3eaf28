"""What the four experiments share: the data's shape, the clock, and the rows of a table."""

import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from benchmarks import report
from benchmarks.paper import baselines, controls
from tnkf_stream import DualTNKFClassifier, DualTNKFRegressor, TNKFClassifier, TNKFRegressor
from tnkf_stream.arrays import Floats

NOTHING = "–"
STREAMING_SECONDS = 30


@dataclass
class Experiment:
    """Training points (N, features) with targets (N,), and one or more test sets of the same kind.

    A classification's targets are ±1.
    """

    points: Floats
    targets: Floats
    tests: dict[str, tuple[Floats, Floats]]
    classifies: bool
    lines: list[list[str]] = field(default_factory=list)

    @property
    def test_points(self) -> Floats:
        return np.concatenate([points for points, _ in self.tests.values()])

    def add(self, method: str, scores: Floats, seconds: float | None, paper: str = NOTHING) -> None:
        """Add a row for the `scores` at `test_points`."""
        figures, start = [], 0
        for _, truth in self.tests.values():
            part, start = scores[start : start + len(truth)], start + len(truth)
            if self.classifies:
                figures.append(f"{100 * np.mean(np.where(part > 0, 1, -1) == truth):.2f}%")
            else:
                figures.append(f"{np.sqrt(np.mean((part - truth) ** 2)):.4f}")
        self.lines.append(
            [method, *figures, paper, NOTHING if seconds is None else f"{seconds:.1f}"]
        )
        print(*self.lines[-1], sep=" | ", flush=True)

    def table(self) -> str:
        return report.table(["Method", *self.tests, "Paper", "Training, s"], self.lines)

    def add_dual(self, method: str, paper: str = NOTHING, **settings: Any) -> Any:
        """Train the dual solver, add its row, and return it. The time includes ordering."""
        model = (DualTNKFClassifier if self.classifies else DualTNKFRegressor)(**settings)
        _, seconds = timed(lambda: model.learn_many(self.points, self.targets))
        method = method.format(rows=model.n_rows)
        self.add(method, np.asarray(model.predict_many(self.test_points)), seconds, paper)
        return model

    def add_streaming(self) -> None:
        """Give the streaming learner the rows in random order, for as long as its time lasts."""
        order = np.random.default_rng(0).permutation(len(self.points))
        model = TNKFClassifier() if self.classifies else TNKFRegressor()
        started = time.perf_counter()
        for rows in np.array_split(order, 64):
            model.learn_many(self.points[rows], self.targets[rows])
            if (seconds := time.perf_counter() - started) > STREAMING_SECONDS:
                break
        part = "" if model.n_rows == len(order) else f", cut off at {model.n_rows:,} rows"
        scores = np.asarray(model.predict_many(self.test_points))
        self.add(f"Streaming learner, defaults{part}", scores, seconds)

    def add_controls(self, gamma: float, sigma2: float) -> None:
        """Add the exact LS-SVM and constant weights, which share one pass over the test points."""
        centred = self.targets - self._centre
        exact, seconds = timed(lambda: controls.exact(self.points, centred, gamma, sigma2))
        weights = np.c_[exact, centred, np.ones(len(centred))]
        scores, scale = controls.expand(self.points, weights, sigma2, self.test_points)
        if self.classifies:
            self.add("Exact LS-SVM", scores[:, 0], seconds)
            self.add("Constant α", scores[:, 1], None)
        else:
            self.add("Exact LS-SVM", scores[:, 0] * scale + self._centre, seconds)
            self.add(
                "Constant α: the kernel-weighted mean",
                scores[:, 1] / scores[:, 2] + self._centre,
                None,
            )

    def add_exact(self, gamma: float, sigma2: float) -> None:
        centred = self.targets - self._centre
        weights, seconds = timed(lambda: controls.exact(self.points, centred, gamma, sigma2))
        scores = self._expanded(self.points, weights, sigma2)
        self.add(f"Exact LS-SVM, tuned: γ = {gamma:g}, σ² = {sigma2:g}", scores, seconds)

    def add_nystroem(
        self, gamma: float, sigma2: float, size: int, vectors: int, paper: str
    ) -> None:
        size = min(size, len(self.points))
        centred = self.targets - self._centre
        (rows, weights), seconds = timed(
            lambda: baselines.nystroem(self.points, centred, gamma, sigma2, size, vectors)
        )
        scores = self._expanded(self.points[rows], weights, sigma2)
        self.add(f"Nyström, S = {size:,}, {vectors} eigenvectors", scores, seconds, paper)

    def add_fixed_size(self, gamma: float, sigma2: float, size: int, paper: str) -> None:
        self._add_primal(
            f"Fixed-size, S = {size:,}", baselines.by_entropy, gamma, sigma2, size, paper
        )

    def add_tuned_baselines(self, widths: Sequence[float], size: int) -> tuple[float, float]:
        """Add both baselines at the γ and σ² that do best on held-out training rows."""
        gamma, sigma2 = baselines.tune(self.points, self.targets, widths, size)
        tuned = f"tuned: S = {size:,}, γ = {gamma:g}, σ² = {sigma2:g}"
        self._add_primal(f"Nyström, {tuned}", baselines.at_random, gamma, sigma2, size)
        self._add_primal(f"Fixed-size, {tuned}", baselines.by_entropy, gamma, sigma2, size)
        return gamma, sigma2

    def _add_primal(
        self,
        method: str,
        select: Callable[[Floats, int, float], Floats],
        gamma: float,
        sigma2: float,
        size: int,
        paper: str = NOTHING,
    ) -> None:
        def fit() -> baselines.Primal:
            landmarks = select(self.points, min(size, len(self.points) // 2), sigma2)
            return baselines.Primal(landmarks, sigma2, self.points, self.targets)

        model, seconds = timed(fit)
        self.add(method, model.predict(self.test_points, [gamma])[:, 0], seconds, paper)

    def _expanded(self, points: Floats, weights: Floats, sigma2: float) -> Floats:
        scores, scale = controls.expand(points, weights[:, None], sigma2, self.test_points)
        return scores[:, 0] if self.classifies else scores[:, 0] * scale + self._centre

    @property
    def _centre(self) -> float:
        return 0.0 if self.classifies else float(self.targets.mean())


def timed(work: Callable[[], Any]) -> tuple[Any, float]:
    started = time.perf_counter()
    return work(), time.perf_counter() - started


def describe_filter(model: Any, confidence_points: Floats | None = None, paper: str = "") -> str:
    """Say in a sentence or two how the filter ended."""
    confidence = ""
    if confidence_points is not None:
        share = 100 * model.confidence(confidence_points)
        margins = model.predict_margin_many(confidence_points)
        by_variance = 100 * np.mean(np.abs(margins["margin"]) > 3 * margins["variance"])
        confidence = (
            f" Its confidence is {share:.1f}% at ±3σ and {by_variance:.1f}% at ±3σ² "
            f"(the paper: {paper})."
        )
    facts = model._describe()
    ranks = ", ".join(f"{name} {rank}" for name, rank in facts["ranks"].items() if rank)
    clamped = f"clamped {facts['clamped']:,} variances"
    return f"The filter ended with ranks {ranks}, and {clamped}.{confidence}"


def compile_everything() -> None:
    """Keep the compiler out of the timings."""
    points = np.linspace(0, 1, 64)[:, None]
    for sigma2 in (1e-6, 1.0):
        for rounding in ({}, {"max_rank": 1}, {"eps": 0.01}):
            model = DualTNKFRegressor(gamma=0.01, sigma2=sigma2, noise_variance=1.0, **rounding)
            model.learn_many(points, points[:, 0])
            model.predict_dist_many(points)
    for streaming in (TNKFRegressor(), TNKFClassifier()):
        streaming.learn_many(points, points[:, 0].round())
        streaming.predict_many(points)
