"""What the streaming regressor and classifier share."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any, Literal

import numpy as np

from tnkf_stream.arrays import Floats, State
from tnkf_stream.estimators.arguments import check_choice, check_names, check_positive, check_whole
from tnkf_stream.estimators.base import ForecastType, Learner, Row
from tnkf_stream.features.table import Table, as_categories
from tnkf_stream.grid import explain, export, storage
from tnkf_stream.grid.bases.kernels import KERNELS
from tnkf_stream.grid.filter.layout import MAX_BLOCK, MIN_BLOCK
from tnkf_stream.grid.filter.state import FADE, LOG_NOISE
from tnkf_stream.grid.learning import learn, learn_row
from tnkf_stream.grid.model import Answers
from tnkf_stream.grid.settings import GridSettings
from tnkf_stream.grid.upkeep import new_model

MAX_RANK = 16
MAX_BASIS = 64
_SHOWN = 10


class StreamingLearner(Learner[ForecastType]):
    """Checks the settings, and turns rows into the arrays that the filter takes."""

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
        categorical: Iterable[str] = (),
        seed: int | None = 0,
    ) -> None:
        self.rank = check_whole("rank", rank, 2, MAX_RANK)
        self.n_basis = check_whole("n_basis", n_basis, 2, MAX_BASIS)
        self.block_size = (
            None
            if block_size is None
            else check_whole("block_size", block_size, MIN_BLOCK, MAX_BLOCK)
        )
        self.kernel = check_choice("kernel", kernel, KERNELS)
        self.width = check_positive("width", width, low=1e-3, high=1e3, unless="auto")
        self.forgetting = check_positive("forgetting", forgetting, high=1.0, unless="auto")
        self.noise_variance = check_positive("noise_variance", noise_variance, unless=None)
        self.n_neighbors = check_whole("n_neighbors", n_neighbors, 0, 256)
        self.categorical = check_names("categorical", categorical)
        self.seed = None if seed is None else check_whole("seed", seed, 0, 2**63 - 1)
        self._model = new_model(
            GridSettings(
                classifies=self._task == "classification",
                rank=self.rank,
                n_basis=self.n_basis,
                block_size=self.block_size,
                kernel=self.kernel,
                width=None if isinstance(self.width, str) else self.width,
                forgetting=None if isinstance(self.forgetting, str) else self.forgetting,
                noise_variance=self.noise_variance,
                n_neighbors=self.n_neighbors,
                seed=self.seed or 0,
            )
        )

    @property
    def n_rows(self) -> int:
        """How many rows the model has learned."""
        return self._model.n_rows

    def kernel_row_tt(self, x: Row) -> list[Floats]:
        """Return the row's basis values as a TT vector of rank 1, to contract with the state."""
        return export.kernel_row(self._model, self._encode_row(x))

    def _encode(self, table: Table) -> Floats:
        return self._model.schema.encode(as_categories(table, self.categorical))

    def _encode_row(self, x: Row) -> Floats:
        return self._encode(Table.from_rows([x]))

    def _answer_row(self, x: Row, with_variance: bool) -> list[float]:
        """Return the mean and the variance, or each class's probability."""
        model = self._model
        row = self._encode_row(x)[0].tolist() if self.categorical else model.schema.encode_row(x)[0]
        return model.run_row(row, False, with_variance)

    def _learn_numbered(self, table: Table, targets: Floats, weights: Floats) -> list[Answers]:
        """Learn rows whose targets are numbers or class numbers."""
        table = as_categories(table, self.categorical)
        self._model.schema.admit(table)
        rows = np.column_stack([self._model.schema.encode(table), targets, weights])
        return learn(self._model, np.ascontiguousarray(rows))

    def _learn_numbered_row(self, x: Row, target: float, weight: float) -> None:
        inputs, has_news = self._model.schema.encode_row(x)
        if has_news:
            self._learn_numbered(Table.from_rows([x]), np.array([target]), np.array([weight]))
        else:
            inputs += (target, weight)
            learn_row(self._model, inputs)

    def _columns(self) -> dict[str, str]:
        return self._model.schema.kinds()

    def _describe(self) -> dict[str, Any]:
        model = self._model
        scalars = np.mean([train.scalars for train in model.trains], axis=0)
        learned_noise = math.exp(scalars[LOG_NOISE]) * model.scale * model.scale
        return {
            "solver": "grid",
            "features": len(model.layout.chain),
            "parameters": model.layout.places.shape[1] * len(model.trains),
            "forgetting": 1 - float(scalars[FADE]),
            "noise_variance": self.noise_variance or min(learned_noise, 1e300),
        }

    def _importance(self) -> dict[str, Any]:
        """Return the share of the trains' variance that each feature and leading pair explains."""
        if not self._model.bases:
            return {"features": {}, "interactions": []}
        terms = [explain.variance_terms(self._model, train) for train in self._model.trains]
        whole, alone, pairs = (sum(parts) for parts in zip(*terms, strict=True))
        shares = explain.Terms(1.0, alone / (whole or 1), pairs / (whole or 1))
        features, interactions = self._ranked(shares)
        return {"features": dict(features), "interactions": [list(pair) for pair in interactions]}

    def _effects(self) -> list[explain.Effect]:
        """Return each feature's effect on the first train."""
        return explain.effects(self._model, 0)

    def _explain(self, x: Row, train_number: int, sign: float, total: float, name: str) -> str:
        """List what makes up `total`, which is `sign` times the train, plus any correction."""
        model = self._model
        lines: list[tuple[str, float]] = []
        if model.bases:
            terms = explain.row_terms(model, model.trains[train_number], self._encode_row(x))
            features, pairs = self._ranked(terms)
            lines.append(("average", terms.base))
            lines += features[:_SHOWN]
            lines += [(f"{first} × {second}", term) for first, second, term in pairs[: _SHOWN // 2]]
            lines = [(label, sign * term) for label, term in lines]
        lines += [("all else", total - sum(term for _, term in lines)), (name, total)]
        reach = max(len(label) for label, _ in lines)
        return "\n".join(f"{label:<{reach}}  {term:+.5g}" for label, term in lines)

    def _ranked(
        self, terms: explain.Terms
    ) -> tuple[list[tuple[str, float]], list[tuple[str, str, float]]]:
        """Name the features' terms and the leading pairs', largest first."""
        schema = self._model.schema
        names = [schema.names[column] for column in explain.core_columns(self._model)]
        features: dict[str, float] = {}
        for name, term in zip(names, terms.features.tolist(), strict=True):
            features[name] = features.get(name, 0.0) + term  # A mixed column has two cores.
        leading = np.argsort(-np.abs(terms.pairs), axis=None)[:_SHOWN]
        pairs = [
            (names[first], names[second], float(terms.pairs[first, second]))
            for first, second in zip(*np.unravel_index(leading, terms.pairs.shape), strict=True)
            if first < second
        ]
        return sorted(features.items(), key=lambda item: -abs(item[1])), pairs

    @property
    def _memory_bytes(self) -> int:
        return storage.memory_bytes(self._model)

    def _learned_state(self) -> State:
        return storage.to_state(self._model)

    def _restore(self, learned: State) -> None:
        self._model = storage.from_state(self._model.settings, learned)
