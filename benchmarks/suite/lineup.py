"""Who takes part."""

from collections.abc import Callable
from typing import Literal, NamedTuple

from benchmarks.suite import moa_peers, other_peers, river_peers
from benchmarks.suite.contender import Contender
from benchmarks.suite.datasets import Dataset
from benchmarks.suite.kernel_filter import KernelFilter
from benchmarks.suite.ours import Streaming

OURS, BOOSTING = "tnkf", "boosting"


class Entry(NamedTuple):
    """`effort` is a rough cost of a row, which only decides what starts first."""

    title: str
    group: Literal["ours", "river", "moa", "other"]
    build: Callable[[Dataset], Contender]
    effort: float
    classifies: bool = True


LINEUP = {
    OURS: Entry("TNKF", "ours", Streaming, 2),
    "linear": Entry("Linear", "river", river_peers.linear, 0.5),
    "bayes": Entry("Bayesian linear", "river", river_peers.BayesianLinear, 1, classifies=False),
    "tree": Entry("Adaptive tree", "river", river_peers.adaptive_tree, 3),
    "arf": Entry("ARF", "river", river_peers.random_forest, 30),
    "amf": Entry("AMF", "river", river_peers.mondrian_forest, 10),
    "knn": Entry("KNN", "river", river_peers.nearest_neighbours, 10),
    "moa": Entry("MOA", "moa", moa_peers.Ensemble, 20),
    "krls": Entry("Kernel filter", "other", KernelFilter, 3),
    "vw": Entry("Vowpal Wabbit", "other", other_peers.VowpalWabbit, 1),
    BOOSTING: Entry("Refit boosting", "other", other_peers.RefitBoosting, 6),
    "last": Entry("Last value", "other", other_peers.LastValue, 0),
}


def in_groups(*groups: str) -> list[str]:
    return [name for name, entry in LINEUP.items() if entry.group in groups]
