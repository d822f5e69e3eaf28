"""The data: Parquet files in a folder, or sets that River and scikit-learn ship."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from river import datasets
from river.datasets import synth
from sklearn import datasets as sklearn_datasets

GROUPS = {
    "series": "bike_hourly gas_turbine_nox elec2 vic_elec wind_turbine metro_traffic pjm_load "
    "beijing_pm25_sites",
    "hard": "walmart_sales restaurant_visitors amazon_access fremtpl2_freq mammography "
    "blog_feedback",
    "tables": "adult california_housing magic power_plant protein elevators kin40k keggdirected "
    "covertype letter census_kdd connect4 musk",
}
FILES = {name: group for group, names in GROUPS.items() for name in names.split()}
MOST_HELD_BACK = 30_000


@dataclass(frozen=True)
class Rows:
    """`features` and `targets` in order. Classes are numbered; a regression has none."""

    features: pa.Table
    targets: Any
    n_classes: int

    def __len__(self) -> int:
        return len(self.targets)

    def __getitem__(self, rows: slice) -> "Rows":
        return Rows(self.features[rows], self.targets[rows], self.n_classes)

    def split(self) -> tuple["Rows", "Rows"]:
        """Hold back the last fifth."""
        cut = len(self) - min(len(self) // 5, MOST_HELD_BACK)
        return self[:cut], self[cut:]


def _rows(features: pa.Table, targets: Any, *, classifies: bool) -> Rows:
    if not classifies:
        return Rows(features, np.asarray(targets, float), 0)
    labels, numbers = np.unique(targets, return_inverse=True)
    return Rows(features, numbers, len(labels))


def _from_river(stream: Any, most: int = 20_000) -> Rows:
    rows, targets = zip(*((x, y) for x, y in stream.take(most)), strict=True)
    features = pa.Table.from_pylist(
        [{str(name): cell for name, cell in row.items()} for row in rows]
    )
    return _rows(features, targets, classifies=stream.task != datasets.base.REG)


def _from_sklearn(load: Callable[..., Any], *, classifies: bool) -> Rows:
    matrix, targets = load(return_X_y=True)
    order = np.random.default_rng(0).permutation(len(targets))
    features = pa.table({f"x{j}": column for j, column in enumerate(matrix[order].T)})
    return _rows(features, targets[order], classifies=classifies)


SHIPPED: dict[str, Callable[[], Rows]] = {
    "Bananas": lambda: _from_river(datasets.Bananas()),
    "ChickWeights": lambda: _from_river(datasets.ChickWeights()),
    "ImageSegments": lambda: _from_river(datasets.ImageSegments()),
    "Phishing": lambda: _from_river(datasets.Phishing()),
    "TrumpApproval": lambda: _from_river(datasets.TrumpApproval()),
    "WaterFlow": lambda: _from_river(datasets.WaterFlow()),
    "Agrawal": lambda: _from_river(synth.Agrawal(6, seed=0, perturbation=0.1)),
    "Mv": lambda: _from_river(synth.Mv(seed=0)),
    "Planes2D": lambda: _from_river(synth.Planes2D(seed=0)),
    "breast_cancer": lambda: _from_sklearn(sklearn_datasets.load_breast_cancer, classifies=True),
    "diabetes": lambda: _from_sklearn(sklearn_datasets.load_diabetes, classifies=False),
    "digits": lambda: _from_sklearn(sklearn_datasets.load_digits, classifies=True),
}


def load(name: str, folder: Path | None) -> Rows:
    """Read a set. In a file the target is the last column, and text is a class."""
    if folder is None:
        return SHIPPED[name]()
    table = pq.read_table(folder / f"{name}.parquet")
    target, features = table.columns[-1], table.drop_columns(table.column_names[-1])
    is_text = target.type in (pa.string(), pa.large_string())
    return _rows(features, np.array(target.to_pylist()), classifies=is_text)
