"""What the dual regressor and the dual classifier share."""

import abc
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from tnkf_stream.arrays import Floats, Ints, State
from tnkf_stream.dual.autotune import Choice
from tnkf_stream.dual.filter import algebra, prediction, truncation
from tnkf_stream.dual.filter.prediction import Scores
from tnkf_stream.dual.filter.stopping import EarlyStop
from tnkf_stream.dual.filter.truncation import EXACT, RankCaps, Tolerances
from tnkf_stream.dual.problem.encoding import PointEncoder
from tnkf_stream.dual.problem.kernels import KERNELS, MAX_DEGREE, Kernel
from tnkf_stream.dual.settings import DualSettings
from tnkf_stream.dual.solver import DualSolver
from tnkf_stream.errors import InputError
from tnkf_stream.estimators.arguments import check_choice, check_names, check_positive, check_whole
from tnkf_stream.estimators.base import ForecastType, Learner, read_weights
from tnkf_stream.estimators.frames import read_frame, read_series
from tnkf_stream.features.table import Table
from tnkf_stream.notices import logger
from tnkf_stream.tt import packed, vectors
from tnkf_stream.tt.vectors import Cores

# The paper's bounds lie this many standard deviations from the mean.
BOUND_DEVIATIONS = 3.0
# A variance below 0 by less than this share of the noise is the rounding of floats, not of ranks.
CLAMP_SLACK = 1e-6

_ORDER_NOTE = (
    "the running error is no estimate of the model's: rows are learned sorted by label and "
    "position; score the model on other rows"
)
_ROUNDING_NOTE = (
    "the running error is no estimate of the model's: it comes from rounded kernel rows; "
    "score the model on other rows"
)


@dataclass(kw_only=True)
class _KnownAnchors(Table):
    """Rows that need no looking up, and so need no features."""

    anchors: Ints


class DualLearner(Learner[ForecastType]):
    """Takes its anchors up front, and then learns them one row at a time."""

    def __init__(
        self,
        *,
        kernel: str = "rbf",
        gamma: float | None = None,
        sigma2: float | None = None,
        degree: int = 3,
        noise_variance: float | None = None,
        prior_variance: float | None = None,
        forgetting: float = 1.0,
        eps: Tolerances = None,
        max_rank: RankCaps = "auto",
        scale: bool = True,
        constraint: bool = False,
        stop_norm: float | None = None,
        stop_change: float | None = None,
        stop_residual: float | None = None,
        stop_patience: int = 5,
        categorical: Collection[str] = (),
        seed: int = 0,
    ) -> None:
        self.kernel = check_choice("the dual solver's kernel", kernel, KERNELS)
        self.gamma = _check_scale("gamma", gamma)
        self.sigma2 = _check_scale("sigma2", sigma2)
        self.degree = check_whole("degree", degree, 1, MAX_DEGREE)
        self.noise_variance = _check_scale("noise_variance", noise_variance)
        self.prior_variance = _check_scale("prior_variance", prior_variance)
        self.forgetting = check_positive("forgetting", forgetting, high=1.0, unless=None) or 1.0
        self.eps = truncation.check_tolerances(eps)
        self.max_rank = truncation.check_caps(max_rank)
        self.scale = bool(scale)
        self.constraint = bool(constraint)
        self.stop_norm = _check_scale("stop_norm", stop_norm)
        self.stop_change = _check_scale("stop_change", stop_change)
        self.stop_residual = _check_scale("stop_residual", stop_residual)
        self.stop_patience = check_whole("stop_patience", stop_patience, 1, 2**31)
        self.categorical = check_names("categorical", categorical)
        self.seed = check_whole("seed", seed, 0, 2**63 - 1)
        self._settings = DualSettings(
            Kernel(self.kernel, 1.0, self.degree),
            Choice(self.gamma, self.sigma2, self.noise_variance, self.prior_variance),
            self.forgetting,
            truncation.resolve(self.eps, self.max_rank),
            self.constraint,
            EarlyStop(self.stop_norm, self.stop_change, self.stop_residual, self.stop_patience),
            self.seed,
        )
        self._solver: DualSolver | None = None
        self._labels: tuple[Any, ...] = ()
        self._clamped_in_training = 0
        self._clamped_in_queries = 0

    @property
    def n_rows(self) -> int:
        """How many rows the model has learned."""
        return self._solver.n_rows if self._solver else 0

    @property
    def stopped(self) -> bool:
        """Whether an early stop has fired. The model then ignores further rows."""
        return self._solver is not None and self._solver.stop.reason is not None

    def set_anchors(self, X: Any, y: Any) -> Ints:
        """Take the rows of a frame as the anchors, and learn none of them yet.

        Returns the rows' indices in the order in which to give them to `learn_one`. Any other
        order works too, but can raise the ranks or cost accuracy.
        """
        table = read_frame(X)
        return self._set_anchors(table, read_series(y, "y", table.n_rows))

    def learn_many(self, X: Any, y: Any, w: Any = 1.0) -> None:
        """Learn rows of the anchors, in the order that suits the filter.

        A model without anchors first takes these rows as its anchors, so one call fits it.
        """
        table = read_frame(X)
        weights = read_weights(w, table.n_rows)
        targets = read_series(y, "y", table.n_rows)
        if self._solver is None:
            order = self._set_anchors(table, targets)
            anchors, weights = self._ready().schedule.feed, weights[order]
        else:
            anchors = self._find(table, self._check_targets(targets))
            order = np.argsort(np.argsort(self._solver.schedule.feed)[anchors], kind="stable")
            anchors, weights = anchors[order], weights[order]
        self._learn_anchors(anchors[weights > 0], weights[weights > 0])

    def covariance_tt(self) -> Cores:
        """Return P as TT-matrix cores of shape (r, n, n, r'), indexed as `mean_tt` is."""
        state = self._ready().filter
        return vectors.scale(packed.unpack_matrix(state.covariance), state.prior_variance)

    def anchor_rows(self) -> Ints:
        """Return for each weight the row, of the frame of anchors, that it belongs to."""
        return self._ready().origins()

    @abc.abstractmethod
    def _labels_in(self, targets: Any) -> tuple[Any, ...]:
        """Return the classes of the anchors, or nothing for regression."""

    @abc.abstractmethod
    def _answers(self, targets: Any, labels: tuple[Any, ...]) -> Floats:
        """Return the targets themselves, or their indices in `labels`."""

    @abc.abstractmethod
    def _forecast(self, scores: Scores) -> ForecastType:
        """Turn scores, whose variance is clamped and includes the noise, into a forecast."""

    def _set_anchors(self, table: Table, targets: Sequence[Any] | Floats) -> Ints:
        if self._solver is not None:
            raise InputError("the model has its anchors already; clone() it to start on other rows")
        if table.n_rows == 0:
            raise InputError("the dual solver needs at least one row as an anchor")
        checked = self._check_targets(targets)
        labels = self._labels_in(checked)
        encoder = PointEncoder.fit(table, scale=self.scale, categorical=self.categorical)
        answers = self._answers(checked, labels)
        solver = DualSolver.prepare(
            self._settings, encoder, table, answers, len(labels), may_weigh=self.scale
        )
        self._solver, self._labels = solver, labels
        self._report_choices(solver)
        return solver.learning_order()

    def _next_anchors(self, max_rows: int) -> tuple[Table, Any]:
        """Return the next unlearned anchors and their targets, as `_learn_table` takes them."""
        schedule = self._ready().schedule
        anchors = schedule.upcoming(0 if self.stopped else max_rows)
        answers = schedule.answers[anchors]
        labels = [self._labels[int(answer)] for answer in answers] if self._labels else None
        return _KnownAnchors(len(anchors), anchors=anchors), answers if labels is None else labels

    def _learn_checked(self, table: Table, targets: Any, weights: Floats) -> ForecastType:
        solver = self._ready()
        anchors = self._find(table, targets)
        outputs = len(solver.filter.means)
        scores = Scores(np.zeros((len(anchors), outputs)), *np.zeros((2, len(anchors))))
        start = 0
        for skipped in [*np.flatnonzero(weights == 0).tolist(), len(anchors)]:
            learned = self._learn_anchors(anchors[start:skipped], weights[start:skipped])
            # What was skipped, or came after an early stop, is only predicted.
            end, start = start + len(learned.scaled), skipped + 1
            passed = self._score(solver.anchors.points[anchors[end:start]])
            for whole, first, second in zip(scores, learned, passed, strict=True):
                whole[end - len(first) : start] = np.concatenate([first, second])
        return self._forecast(scores)

    def _learn_anchors(self, anchors: Ints, weights: Floats) -> Scores:
        solver, was_stopped = self._ready(), self.stopped
        steps = solver.learn(anchors, weights)
        if self.stopped and not was_stopped:
            logger.warning("Stopped early after %d rows: %s.", solver.n_rows, solver.stop.reason)
        variance, clamped = self._clamp(steps.variances)
        self._clamped_in_training += clamped
        return Scores(steps.forecasts, np.zeros(len(variance)), variance)

    def _find(self, table: Table, targets: Any) -> Ints:
        if isinstance(table, _KnownAnchors):
            return table.anchors
        solver = self._ready()
        answers = self._answers(targets, self._labels)
        return solver.schedule.find(solver.encoder.encode(table), answers)

    def _predict_table(self, table: Table) -> ForecastType:
        return self._forecast(self._score(self._ready().encoder.encode(table)))

    def _score(self, points: Floats, *, variance: bool = True) -> Scores:
        solver = self._ready()
        scores = prediction.predict(solver.anchors, solver.filter, points, variance=variance)
        clamped_variance, clamped = self._clamp(scores.variance)
        self._clamped_in_queries += clamped
        return scores._replace(variance=clamped_variance)

    def _clamp(self, variance: Floats) -> tuple[Floats, int]:
        """Add the noise to what is left of the variance above 0, and count what was below."""
        noise = self._ready().settled.noise_variance
        count = int((variance < -CLAMP_SLACK * noise).sum())
        before = self._clamped_in_training + self._clamped_in_queries
        if count and (before == 0 or len(str(before + count)) > len(str(before))):
            logger.warning(
                "Rounding has made P indefinite: %d variances so far were negative, and were "
                "raised to the noise variance. A tighter eps for k and P, or a smaller "
                "prior_variance, prevents that.",
                before + count,
            )
        return np.maximum(variance, 0.0) + noise, count

    def _mean_cores(self, output: int) -> Cores:
        state = self._ready().filter
        return packed.unpack_vector(algebra.as_train(state.means[output], state.modes, EXACT))

    def _ready(self) -> DualSolver:
        if self._solver is None:
            raise InputError(
                "a dual model needs all its rows up front: call learn_many(X, y) or "
                "set_anchors(X, y) first, or use the streaming learner"
            )
        return self._solver

    def _report_choices(self, solver: DualSolver) -> None:
        chosen = [
            f"{name}={value:g}"
            for name, value in solver.settled._asdict().items()
            if getattr(self, name) is None and (name, self.kernel) != ("sigma2", "linear")
        ]
        chosen += ["a weight for each feature"] * solver.weighted
        chosen += ["normalised predictions"] * solver.normalised
        if chosen and not chosen[0].startswith("prior_variance"):  # Alone, it is the paper's.
            logger.warning("Chose on a subset of the rows: %s.", ", ".join(chosen))

    def _columns(self) -> dict[str, str]:
        return self._solver.encoder.columns() if self._solver else {}

    def _describe(self) -> dict[str, Any]:
        facts: dict[str, Any] = {"solver": "dual", "kernel": self.kernel}
        facts |= {"features": len(self._columns()), "forgetting": self._settings.forgetting}
        if (solver := self._solver) is None:
            return facts
        if self._labels:
            facts["classes"] = len(self._labels)
        note = None if self._settings.rules["c"].exact else _ROUNDING_NOTE
        return facts | {
            **solver.settled._asdict(),
            "weighted": solver.weighted,
            "normalised": solver.normalised,
            "anchors": solver.anchors.count,
            "ranks": solver.filter.ranks(),
            "covariance_norm": solver.covariance_norm(),
            "clamped": self._clamped_in_training + self._clamped_in_queries,
            "stopped": solver.stop.reason,
            "note": note if self._settings.shuffles else _ORDER_NOTE,
        }

    def _learned_state(self) -> State:
        """Return the state. The anchors' arrays are shared, since they never change."""
        return {
            "solver": self._solver.state() if self._solver else None,
            "labels": list(self._labels),
            "clamped": self._clamped_in_training,
        }

    def _restore(self, learned: State) -> None:
        if learned["solver"] is not None:
            self._solver = DualSolver.from_state(self._settings, learned["solver"])
        self._labels = tuple(learned["labels"])
        self._clamped_in_training = learned["clamped"]

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), _solver=self._solver and self._solver.copy())
        return twin


def _check_scale(name: str, value: Any) -> float | None:
    return check_positive(name, value, low=1e-100, high=1e100, unless=None)
