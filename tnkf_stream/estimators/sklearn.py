"""The streaming learner behind scikit-learn's interface."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable
from numbers import Integral
from typing import Any, ClassVar, Literal, Self

import narwhals as nw
import numpy as np
from numpy.typing import NDArray

from tnkf_stream.arrays import Floats
from tnkf_stream.errors import InputError, install_hint
from tnkf_stream.estimators.arguments import check_names, check_periods
from tnkf_stream.estimators.base import Learner, learner_class, read_weights
from tnkf_stream.estimators.frames import read_frame
from tnkf_stream.features.table import ASSUMED_AHEAD, Table, unmasked

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.utils import check_array, check_consistent_length, check_random_state, column_or_1d
    from sklearn.utils.multiclass import check_classification_targets, unique_labels
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        f"the scikit-learn adapters need scikit-learn 1.6 or later: {install_hint('sklearn')}"
    ) from error


class _Adapter(BaseEstimator):  # type: ignore[misc]
    _kind: ClassVar[str]
    learner_: Learner[Any]

    def __init__(
        self,
        *,
        rank: int = 5,
        n_basis: int = 8,
        block_size: int | None = None,
        kernel: Literal["matern52", "rbf"] = "matern52",
        width: float | Literal["auto"] = "auto",
        forgetting: float | Literal["auto"] = "auto",
        noise_variance: float | None = None,
        n_neighbors: int = 8,
        categorical: Iterable[str | int] = (),
        time: str | int | None = None,
        series: Iterable[str | int] | str | int = (),
        periods: Iterable[float] = (),
        holidays: str | None = None,
        ahead: float | None = None,
        budget_mb: int = 128,
        shuffle: bool = True,
        random_state: int | np.random.RandomState | None = 0,
    ) -> None:
        self.rank = rank
        self.n_basis = n_basis
        self.block_size = block_size
        self.kernel = kernel
        self.width = width
        self.forgetting = forgetting
        self.noise_variance = noise_variance
        self.n_neighbors = n_neighbors
        self.categorical = categorical
        self.time = time
        self.series = series
        self.periods = periods
        self.holidays = holidays
        self.ahead = ahead
        self.budget_mb = budget_mb
        self.shuffle = shuffle
        self.random_state = random_state

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Give a pickle from an earlier release the defaults of the settings that came since."""
        super().__setstate__(_Adapter().get_params() | state)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.string = True
        return tags

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Start afresh and learn each row once: shuffled, unless the settings name a series."""
        is_series = self.time is not None or np.size(self.series) or np.size(self.periods)  # type: ignore[arg-type]
        return self._learn(X, y, sample_weight, afresh=True, shuffle=self.shuffle and not is_series)

    def _learn(
        self, X: Any, y: Any, sample_weight: Any, *, afresh: bool, shuffle: bool = False
    ) -> Self:
        before = dict(vars(self))
        try:
            if y is None:
                raise InputError("this estimator requires y to be passed, but the target y is None")
            table = self._read(X, reset=afresh)
            targets = self._read_targets(column_or_1d(unmasked(y), warn=True), afresh)
            check_consistent_length(X, targets)
            weights = read_weights(
                1.0 if sample_weight is None else np.asarray(unmasked(sample_weight)), table.n_rows
            )
            if not weights.any():
                raise InputError("every sample weight is zero")
            seed = self._seed()
            settings = self._learner_settings(X)
            if afresh:
                self.learner_ = learner_class(self._kind)(**settings, seed=seed)
            else:
                self._pass_on(settings)
            order = np.flatnonzero(weights)
            if shuffle:
                order = np.random.default_rng(seed).permutation(order)
            self.learner_._learn_table(table.take(order), targets[order], weights[order])
        except (ValueError, TypeError):  # Validation sets attributes as it goes.
            self.__dict__ = before
            raise
        return self

    def _learner_settings(self, X: Any) -> dict[str, Any]:
        settings: dict[str, Any] = self.get_params()
        del settings["shuffle"], settings["random_state"]
        if isinstance(self.categorical, Iterable) and not isinstance(self.categorical, str):
            settings["categorical"] = [self._feature("categorical", c, X) for c in self.categorical]
        settings["categorical"] = check_names("categorical", settings["categorical"])
        settings["time"] = self._feature("time", self.time, X)
        named: Any = [self.series] if isinstance(self.series, str | Integral) else self.series
        settings["series"] = check_names("series", [self._feature("series", c, X) for c in named])
        settings["periods"] = check_periods(self.periods)
        return settings

    def _feature(self, setting: str, column: Any, X: Any) -> Any:
        """Return the learner's name for a column: a whole number is a position, or else a label."""
        names = list(getattr(self, "feature_names_in_", map(str, range(self.n_features_in_))))
        if isinstance(column, Integral) and not isinstance(column, bool):
            labels = list(getattr(X, "columns", ()))
            if -len(names) <= int(column) < len(names):
                return names[int(column)]
            if column in labels:
                return names[labels.index(column)]
            raise InputError(f"{setting} names column {column}, but X has {len(names)} columns")
        # The parts of a nested column are named after it.
        if isinstance(column, str) and not column.startswith(tuple(names)):
            warnings.warn(f"{setting} names {column!r}, which is no column of X", stacklevel=2)
        return column

    def _pass_on(self, settings: dict[str, Any]) -> None:
        """Give the learner what `set_params` changed. It warns of a setting that is fixed."""
        changed = {
            name: new for name, new in settings.items() if new != getattr(self.learner_, name)
        }
        if changed:
            self.learner_.clone(changed)  # One bad value must leave all as they were.
        for name, value in changed.items():
            setattr(self.learner_, name, value)

    def _seed(self) -> int:
        if isinstance(self.random_state, Integral):
            return int(self.random_state)
        return int(check_random_state(self.random_state).randint(2**31 - 1))

    def _read_targets(self, y: NDArray[Any], afresh: bool) -> NDArray[Any]:
        targets: Floats = check_array(y, dtype=np.float64, ensure_2d=False, input_name="y")
        return targets

    def _read(self, X: Any, *, reset: bool) -> Table:
        """Read features. As everywhere in scikit-learn, columns without names go by position."""
        frame = nw.from_native(X, eager_only=True, pass_through=True)
        if isinstance(frame, nw.DataFrame) and all(frame.shape):
            validate_data(self, X, reset=reset, skip_check_array=True)
            if frame.columns == list(getattr(self, "feature_names_in_", ())):
                return read_frame(X)
            matrix = frame.to_numpy()
        else:
            matrix = validate_data(
                self, unmasked(X), reset=reset, dtype=None, ensure_all_finite=False
            )
        if (names := getattr(self, "feature_names_in_", None)) is None:
            return Table.from_matrix(matrix)
        return Table.from_rows([dict(zip(names, row, strict=True)) for row in matrix])

    def _query(self, X: Any) -> Table:
        check_is_fitted(self)
        return self._read(X, reset=False).with_extra(ASSUMED_AHEAD, math.inf)


class SklearnTNKFRegressor(RegressorMixin, _Adapter):  # type: ignore[misc]
    """`TNKFRegressor` as a scikit-learn estimator. Features may be text or missing.

    Parameters
    ----------
    rank, n_basis, block_size, kernel, width, forgetting, noise_variance, n_neighbors, categorical
        As for `TNKFRegressor`. A whole number names a column by its position.
    time, ahead, budget_mb
        Likewise, but a row with neither a time nor `ahead` is taken to lie far ahead.
    shuffle
        Whether `fit` shuffles the rows. The learner takes any trend in their order for drift, so
        turn this off only for rows that are in time order. Rows are never shuffled where `time` is
        named, nor by `partial_fit`.
    random_state
        Seeds the learner and the shuffle.

    Attributes
    ----------
    learner_
        The fitted `TNKFRegressor`.

    Examples
    --------
    >>> import numpy as np
    >>> from tnkf_stream import SklearnTNKFRegressor
    >>> rng = np.random.default_rng(0)
    >>> X = rng.uniform(-3, 3, (1000, 1))
    >>> model = SklearnTNKFRegressor().fit(X, np.sin(X[:, 0]) + rng.normal(0, 0.1, 1000))
    >>> mean, deviation = model.predict([[np.pi / 2]], return_std=True)
    >>> mean.round(1), deviation.round(1)
    (array([1.]), array([0.1]))
    """

    _kind = "TNKFRegressor"

    def partial_fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Learn more rows, in their order."""
        return self._learn(X, y, sample_weight, afresh=not hasattr(self, "learner_"))

    def predict(self, X: Any, return_std: bool = False) -> Floats | tuple[Floats, Floats]:
        """Return the means, and if asked the deviations with the noise in them, each (rows,)."""
        table = self._query(X)
        if not return_std:
            mean: Floats = self.learner_._mean_table(table)  # type: ignore[attr-defined]
            return mean
        forecast = self.learner_._predict_table(table)
        return forecast.mean, np.sqrt(forecast.variance)


class SklearnTNKFClassifier(ClassifierMixin, _Adapter):  # type: ignore[misc]
    """`TNKFClassifier` as a scikit-learn estimator. The parameters are `SklearnTNKFRegressor`'s.

    Attributes
    ----------
    classes_
        The labels, sorted. They name the columns of `predict_proba`.
    learner_
        The fitted `TNKFClassifier`.

    Examples
    --------
    >>> from sklearn.datasets import load_iris
    >>> from sklearn.model_selection import cross_val_score
    >>> from tnkf_stream import SklearnTNKFClassifier
    >>> scores = cross_val_score(SklearnTNKFClassifier(), *load_iris(return_X_y=True))
    >>> bool(scores.mean() > 0.9)
    True
    """

    _kind = "TNKFClassifier"
    classes_: NDArray[Any]

    def partial_fit(self, X: Any, y: Any, classes: Any = None, sample_weight: Any = None) -> Self:
        """Learn more rows, in their order.

        A label may first come at any time. Naming `classes` ahead keeps the columns of
        `predict_proba` in place; a class has probability 0 until it has been seen.
        """
        known = () if classes is None else (unique_labels(classes, y),)
        self._learn(X, y, sample_weight, afresh=not hasattr(self, "learner_"))
        self.classes_ = unique_labels(self.classes_, *known)
        return self

    def predict(self, X: Any) -> NDArray[Any]:
        """Return the likeliest label of each row."""
        best = self.predict_proba(X).argmax(axis=1)
        labels: NDArray[Any] = self.classes_[best]
        return labels

    def predict_proba(self, X: Any) -> Floats:
        """Return probabilities of shape (rows, len(classes_))."""
        table = self._query(X)
        forecast = self.learner_._predict_table(table)
        columns = {label: column for column, label in enumerate(self.classes_.tolist())}
        probability = np.zeros((table.n_rows, len(columns)))
        probability[:, [columns[label] for label in forecast.labels]] = forecast.probability
        return probability

    def _read_targets(self, y: NDArray[Any], afresh: bool) -> NDArray[Any]:
        y = check_array(y, dtype=None, ensure_2d=False, input_name="y")
        check_classification_targets(y)
        self.classes_ = np.unique(y) if afresh else unique_labels(self.classes_, y)
        return y
