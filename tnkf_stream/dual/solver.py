"""A dual problem and its filter: the anchors, the order of the rows, and the early stop."""

import copy
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from tnkf_stream.arrays import Floats, Ints, State
from tnkf_stream.dual import autotune as tuning
from tnkf_stream.dual.autotune import Settled
from tnkf_stream.dual.filter import algebra
from tnkf_stream.dual.filter.rows import DualRows
from tnkf_stream.dual.filter.step import DualFilter, Steps
from tnkf_stream.dual.problem import labels
from tnkf_stream.dual.problem.anchors import Anchors
from tnkf_stream.dual.problem.encoding import PointEncoder
from tnkf_stream.dual.problem.feed import AnchorFeed
from tnkf_stream.dual.problem.ordering import anchor_order
from tnkf_stream.dual.settings import DualSettings
from tnkf_stream.errors import InputError
from tnkf_stream.features.table import Table

MAX_TARGET = 1e50


class DualSolver:
    """Solves for the weights of fixed anchors, one row of the dual problem at a time.

    `problem` is the part of the state that never changes. Its `answers` (N,) are the targets or
    the indices of the classes, and `origins` (N,) says which input row each anchor was.
    """

    def __init__(self, settings: DualSettings, problem: State) -> None:
        self.settings, self._problem = settings, problem
        self.encoder = PointEncoder.from_state(problem["encoder"])
        self.settled = Settled(**problem["settled"])
        self.n_classes: int = problem["n_classes"]
        self.centre: float = problem["centre"]
        self.normalised: bool = problem["normalised"]
        points, answers, feed = problem["points"], problem["answers"], problem["feed"]
        signs = labels.signs_of(answers, self.n_classes)
        self.anchors = Anchors(points, signs, replace(settings.kernel, sigma2=self.settled.sigma2))
        self.schedule = AnchorFeed(points, answers, feed, np.zeros(len(feed), dtype=np.int64))
        self._rows = DualRows(self.anchors, 1 / self.settled.gamma, settings.rules["c"], feed)
        self.filter = DualFilter(
            self.anchors.modes,
            self._right_sides(feed[:1]).shape[1],
            prior_variance=self.settled.prior_variance,
            ridge=1 / self.settled.gamma,
            forgetting=settings.forgetting,
            rules=settings.rules,
            target_scale=1.0
            if self.n_classes
            else max(float(np.abs(answers - self.centre).max()), 1.0),
        )
        self.stop = replace(settings.stop)
        self.n_rows = 0

    @classmethod
    def prepare(
        cls,
        settings: DualSettings,
        encoder: PointEncoder,
        table: Table,
        answers: Floats,
        n_classes: int,
        *,
        may_weigh: bool,
    ) -> "DualSolver":
        """Take the rows of `table` as anchors. `n_classes` is 0 for regression."""
        if np.abs(answers).max() > MAX_TARGET:
            raise InputError(f"the dual solver takes targets up to {MAX_TARGET:g}: rescale them")
        points, centre = encoder.encode(table), 0.0 if n_classes else float(answers.mean())
        rbf, given = settings.kernel.name == "rbf", settings.given
        # Whoever gives γ has posed the problem, and gets the paper's predictor as it stands.
        may_normalise = rbf and not (
            n_classes or given.gamma or settings.constraint or settings.regime == "exact"
        )
        targets = _targets(answers, n_classes, centre)
        settled, weights, normalised = tuning.settle(
            tuning.Problem(
                points, targets, n_classes, settings.kernel, settings.regime, may_normalise
            ),
            given,
            encoder.features() if may_weigh and rbf and not given.sigma2 else None,
            settings.seed,
        )
        if weights is not None:
            encoder = encoder.weighted(weights)
            points = encoder.encode(table)
        origins = anchor_order(points, answers.astype(np.int64) if n_classes else None)
        feed = np.arange(len(points))
        if settings.shuffles:
            np.random.default_rng([settings.seed, 1]).shuffle(feed)
        problem = {
            "encoder": encoder.state(),
            "settled": settled._asdict(),
            "weighted": weights is not None,
            "normalised": normalised,
            "n_classes": n_classes,
            "centre": centre,
            "points": points[origins],
            "answers": answers[origins],
            "origins": origins,
            "feed": feed,
        }
        solver = cls(settings, problem)
        if settings.constraint:
            solver._learn_constraint()
        return solver

    @property
    def weighted(self) -> bool:
        """Whether the search gave the features weights."""
        return bool(self._problem["weighted"])

    def origins(self) -> Ints:
        """Return for each weight the input row that is its anchor."""
        return np.array(self._problem["origins"])

    def learning_order(self) -> Ints:
        """Return the input rows' indices in the order in which they are best learned."""
        return self.origins()[self.schedule.feed]

    def learn(self, anchors: Ints, weights: Floats) -> Steps:
        """Learn those anchors' equations in turn. After an early stop, the result is shorter."""
        outputs = np.empty((0, len(self.filter.means)))
        taken = [Steps(outputs, np.empty(0), outputs)]
        if self.stop.reason is None:
            for done, steps in self._steps(anchors, self.settled.noise_variance / weights):
                self.schedule.mark(done)
                self.n_rows += len(done)
                taken.append(
                    steps._replace(forecasts=steps.forecasts * self.anchors.signs[done, None])
                )
                if self.stop.active and self._should_stop(steps):
                    break
        return Steps(*map(np.concatenate, zip(*taken, strict=True)))

    def covariance_norm(self) -> float:
        return self.filter.covariance_norm(self.anchors.count)

    def copy(self) -> "DualSolver":
        """Return a solver that learns on its own, and shares all that never changes."""
        twin = copy.copy(self)
        twin.filter, twin.stop = copy.copy(self.filter), replace(self.stop)
        twin.schedule = self.schedule.copy()
        return twin

    def state(self) -> State:
        stop = self.stop
        return {
            "problem": dict(self._problem),
            "filter": self.filter.state(),
            "visits": self.schedule.visits.copy(),
            "stop": {
                "last_norm": stop.last_norm,
                "settled_rows": stop.settled_rows,
                "fitted_rows": stop.fitted_rows,
                "reason": stop.reason,
            },
        }

    @classmethod
    def from_state(cls, settings: DualSettings, state: State) -> "DualSolver":
        solver = cls(settings, state["problem"])
        solver.filter.restore(state["filter"])
        solver.schedule.mark(np.repeat(np.arange(solver.anchors.count), state["visits"]))
        solver.stop = replace(solver.stop, **state["stop"])
        solver.n_rows = int(state["visits"].sum())
        return solver

    def _steps(self, anchors: Ints, noise: Floats) -> Iterator[tuple[Ints, Steps]]:
        targets = self._right_sides(anchors)
        start = 0
        if self.filter.has_rank_one:
            for run, factors in self._rows.factors(anchors):
                length = 1 if self.stop.active else len(run)
                for rows in np.split(factors, len(run) // length):
                    span, start = slice(start, start + length), start + length
                    done = anchors[span]
                    yield done, self.filter.run_rank_one(rows, done, targets[span], noise[span])
            return
        for _, vectors in self._rows.vectors(anchors):
            for row in vectors:
                done = anchors[start : start + 1]
                yield done, self.filter.step(row, done, targets[start], float(noise[start]))
                start += 1

    def _right_sides(self, anchors: Ints) -> Floats:
        targets = _targets(self.schedule.answers[anchors], self.n_classes, self.centre)
        if self.normalised:
            return np.column_stack([targets, np.ones(len(anchors))])
        return targets * self.anchors.signs[anchors, None]

    def _should_stop(self, steps: Steps) -> bool:
        # The fit to the mass, where there is one, is not part of the LS-SVM.
        residuals = steps.innovations[0, : -1 if self.n_classes or self.normalised else None]
        norm = self.covariance_norm() if self.stop.watches_norm else 0.0
        return self.stop.update(norm, float(np.abs(residuals).max()))

    def _learn_constraint(self) -> None:
        """Learn Σα = 0, or Σαy = 0: the first row of the paper's dual problem."""
        anchors = self.anchors
        row = anchors.padded(np.ones(anchors.count))
        rounded = algebra.rounded(row, anchors.modes, self.settings.rules["c"])
        zeros = np.zeros(len(self.filter.means))
        self.filter.step(rounded, self.schedule.feed[:1], zeros, self.settled.noise_variance)


def _targets(answers: Floats, n_classes: int, centre: float) -> Floats:
    """Return the right-hand sides, of shape (rows, outputs), before the signs are applied."""
    if n_classes:
        return labels.targets_of(answers.astype(np.int64), n_classes)
    return (answers - centre)[:, None]
