"""What the training loop, the store and the service need of either solver.

As in River, names with a leading underscore are the framework's: other layers of this package
call them, and users do not.
"""

import abc
import copy
import inspect
import warnings
from collections.abc import Mapping, Sequence
from functools import cache
from importlib import import_module
from itertools import chain
from typing import Any, ClassVar, Generic, Literal, Self, TypeVar

import numpy as np
from river import base

from tnkf_stream.arrays import Floats, State
from tnkf_stream.errors import InputError, StoreError
from tnkf_stream.estimators.arguments import check_ahead
from tnkf_stream.estimators.forecast import ClassForecast, NumberForecast
from tnkf_stream.estimators.frames import read_frame, read_series
from tnkf_stream.estimators.guard import Guard
from tnkf_stream.features.table import ROW_WEIGHT, ROWS_AHEAD, Table
from tnkf_stream.features.values import column_of, to_number

STATE_VERSION = 3
# The only classes that a stored state can name.
_MODULES = {
    "TNKFRegressor": "regressor",
    "TNKFClassifier": "classifier",
    "DualTNKFRegressor": "dual_regressor",
    "DualTNKFClassifier": "dual_classifier",
}

Task = Literal["regression", "classification"]
Row = Mapping[Any, Any]
ForecastType = TypeVar("ForecastType", NumberForecast, ClassForecast)


class Learner(base.Estimator, Generic[ForecastType]):
    """An estimator that learns and predicts whole tables and can hand over its state."""

    _kind: ClassVar[str]
    _task: ClassVar[Task]
    _guard: Guard

    def __new__(cls, *arguments: Any, **settings: Any) -> Self:
        learner = super().__new__(cls)
        learner._guard = Guard()
        return learner

    @property
    @abc.abstractmethod
    def n_rows(self) -> int:
        """How many rows the model has learned."""

    @abc.abstractmethod
    def _learn_checked(self, table: Table, targets: Any, weights: Floats) -> ForecastType:
        """Do the work of `_learn_table`, on targets and weights that are known to be good."""

    @abc.abstractmethod
    def _check_targets(self, targets: Sequence[Any] | Floats) -> Any:
        """Return the targets as the filter takes them, or raise InputError."""

    @abc.abstractmethod
    def _predict_table(self, table: Table) -> ForecastType:
        """Predict each row. This changes nothing, so threads may call it side by side."""

    @abc.abstractmethod
    def _columns(self) -> dict[str, str]:
        """Map each input column that the model has met to "number", "category" or "time"."""

    @abc.abstractmethod
    def _describe(self) -> dict[str, Any]:
        """Return plain JSON facts for `info` and the status page. It is cheap enough to poll."""

    @abc.abstractmethod
    def _learned_state(self) -> State:
        """Return a copy of all that has been learned."""

    @abc.abstractmethod
    def _restore(self, learned: State) -> None:
        """Take over what `_learned_state` returned."""

    def _learn_table(
        self, table: Table, targets: Sequence[Any] | Floats, weights: Floats | None = None
    ) -> ForecastType:
        """Learn the rows in order, and return what was predicted for each just before.

        Neither the model nor the forecast depends on how a stream is cut into tables. Bad input
        raises InputError before anything changes. Weights, which may also come among the table's
        extras, are above 0.
        """
        if weights is None:
            weights = table.extras.get(ROW_WEIGHT, np.ones(table.n_rows))
        with self._guard.lock:
            self._guard.await_readers()
            return self._learn_checked(table, self._check_targets(targets), weights)

    def learn_one(self, x: Row, y: Any, w: float = 1.0) -> None:
        """Learn one row. A weight of 2 counts as much as two rows of 1, and 0 skips the row."""
        if weight := check_weight(w):
            with self._guard.lock:
                self._guard.await_readers()
                self._learn_row(x, y, weight)

    def _learn_row(self, x: Row, y: Any, weight: float) -> None:
        self._learn_table(Table.from_rows([x]), [y], np.array([weight]))

    def learn_many(self, X: Any, y: Any, w: Any = 1.0) -> None:
        """Learn the rows of a pandas, polars or Arrow frame, exactly as `learn_one` would."""
        table = read_frame(X)
        targets = read_series(y, "y", table.n_rows)
        weights = read_weights(w, table.n_rows)
        kept = np.flatnonzero(weights)
        if len(kept) < table.n_rows:
            table, targets, weights = (
                table.take(kept),
                [targets[row] for row in kept],
                weights[kept],
            )
        self._learn_table(table, targets, weights)

    @property
    def _has_rare_features(self) -> bool:
        """Say whether the model may know features that `_columns` does not list."""
        return False

    def _read_query(self, X: Any, ahead: Any = None) -> Table:
        """Read a frame to predict, refusing one that would only be given the average."""
        table: Table = read_frame(X)
        known = self._columns()
        given = list(map(column_of, chain(table.numbers, table.words)))
        if known and given and known.keys().isdisjoint(given) and not self._has_rare_features:
            raise InputError(
                f"the frame has columns such as {given[0]!r}, and none of the model's, "
                f"such as {next(iter(known))!r}"
            )
        if np.ndim(ahead):
            return table.with_extra(
                ROWS_AHEAD, np.array([*map(check_ahead, read_series(ahead, "ahead", table.n_rows))])
            )
        return table.with_extra(ROWS_AHEAD, None if ahead is None else check_ahead(ahead))

    def _arguments(self) -> dict[str, Any]:
        """Return the constructor's arguments."""
        return {name: getattr(self, name) for name in _setting_names(type(self))}

    def __setattr__(self, name: str, value: Any) -> None:
        """Apply a setting that is assigned, where that is safe. Otherwise warn, and ignore it."""
        if name not in self.__dict__ or name not in _setting_names(type(self)):
            super().__setattr__(name, value)
            return
        fresh = learner_class(self._kind)(**self._arguments() | {name: value})
        with self._guard.lock:
            self._guard.await_readers()
            if name in self._mutable_attributes:
                self._take_settings(fresh)
                self.__dict__[name] = getattr(fresh, name)
            elif not self._columns() and not self.n_rows:
                self.__dict__.update(fresh.__dict__ | {"_guard": self._guard})
            elif getattr(fresh, name) != getattr(self, name):
                message = (
                    f"{name} is fixed once a model has learned, so this is ignored: "
                    f"clone({{{name!r}: …}}) gives a new model"
                )
                warnings.warn(message, stacklevel=2)

    def _take_settings(self, fresh: Any) -> None:
        """Go on with the settings of `fresh`, which differ in one of `_mutable_attributes`."""

    def clone(
        self, new_params: dict[str, Any] | None = None, include_attributes: bool = False
    ) -> Self:
        """Return a model with these settings but for `new_params`: new, or with all it knows."""
        if not include_attributes:
            return super().clone(new_params)
        twin = copy.deepcopy(self)
        for name, value in (new_params or {}).items():
            setattr(twin, name, value)
        return twin

    def __deepcopy__(self, memo: Any) -> Self:
        twin = type(self).__new__(type(self))
        twin.__setstate__(self.__getstate__())
        return twin

    def __getstate__(self) -> State:
        """Return the versioned state that both pickles and snapshots hold."""
        with self._guard.lock:
            return {
                "version": STATE_VERSION,
                "kind": self._kind,
                "settings": self._arguments(),
                "learned": self._learned_state(),
            }

    def __setstate__(self, state: State) -> None:
        if state["version"] > STATE_VERSION:
            raise StoreError(
                f"the model has state version {state['version']}, but this release reads up to "
                f"{STATE_VERSION}: upgrade tnkf-stream"
            )
        self.__dict__ = {"_guard": Guard()}
        self.__init__(**state["settings"])  # type: ignore[misc]
        self._restore(state["learned"])


@cache
def _setting_names(kind: type) -> tuple[str, ...]:
    own = next(each for each in kind.__mro__ if each.__module__.startswith(f"{__package__}."))
    return tuple(inspect.signature(own.__init__).parameters)[1:]  # type: ignore[misc]


def learner_class(kind: str) -> type[Learner[Any]]:
    """Return the estimator class of that name."""
    if kind not in _MODULES:
        raise StoreError(f"unknown kind of model {kind!r}")
    found: type[Learner[Any]] = getattr(import_module(f"{__package__}.{_MODULES[kind]}"), kind)
    return found


def learner_from_state(state: State) -> Learner[Any]:
    """Rebuild an estimator from what its `__getstate__` returned."""
    kind = learner_class(state["kind"])
    learner = kind.__new__(kind)
    learner.__setstate__(state)
    return learner


def read_weights(w: Any, n_rows: int) -> Floats:
    """Return a weight for each row, given one for all or a series."""
    if np.ndim(w) == 0:
        return np.full(n_rows, check_weight(w.item() if isinstance(w, np.ndarray) else w))
    return np.array([check_weight(each) for each in read_series(w, "w", n_rows)])


def check_weight(weight: Any) -> float:
    number = weight if type(weight) is float else to_number(weight)
    if not 0 <= number < np.inf:
        raise InputError(f"a weight must be a finite number, 0 or more, not {weight!r}")
    return number
