"""MOA's ensembles, through the capymoa package, which needs Java."""

import math
from typing import Any

from benchmarks.suite.contender import Contender, Prediction
from benchmarks.suite.datasets import Dataset
from benchmarks.suite.encoding import encode

TREES = 30


class Ensemble(Contender):
    """SOKNL for a number, and streaming random patches for a class."""

    def __init__(self, dataset: Dataset) -> None:
        from capymoa.classifier import StreamingRandomPatches
        from capymoa.core import LabeledInstance, RegressionInstance
        from capymoa.regressor import SOKNL
        from capymoa.stream import Schema

        self.inputs, self._n_classes = list(encode(dataset).matrix), dataset.n_classes
        names = [f"x{column}" for column in range(len(self.inputs[0]))]
        labels = (
            {"y": [str(label) for label in range(self._n_classes)]} if self._n_classes else None
        )
        self._schema = Schema.from_custom([*names, "y"], "y", labels)
        self._instance = LabeledInstance if labels else RegressionInstance
        kind = StreamingRandomPatches if labels else SOKNL
        self.model = kind(schema=self._schema, ensemble_size=TREES, random_seed=1)

    def step(self, x: Any, y: Any) -> Prediction:
        # The query carries a stand-in for the target, so that the true one cannot leak.
        query = self._instance.from_array(self._schema, x, 0)
        answer: Prediction
        if self._n_classes:
            votes = self.model.predict_proba(query)
            answer = {} if votes is None else dict(enumerate(votes))
        else:
            answer = self.model.predict(query) or 0.0, math.nan
        self.model.train(self._instance.from_array(self._schema, x, y))
        return answer

    def size(self) -> int:
        return 0  # The model lives in the Java machine, and is not measured.
