"""The values of each category that a learner has met."""

from typing import Any

from tnkf_stream.estimators.base import Learner


def learned_levels(learner: Learner[Any]) -> dict[str, frozenset[str]]:
    """Return the words of each feature whose every word is on record."""
    from tnkf_stream.estimators.streaming import StreamingLearner
    from tnkf_stream.grid.inputs.schema import NAMED_WORDS

    if not isinstance(learner, StreamingLearner):
        return {}
    words = learner._model.schema.words
    return {n: frozenset(each.values()) for n, each in words.items() if len(each) < NAMED_WORDS}
