"""From a request's column names to those that a model knows."""

from collections.abc import Sequence

from tnkf_stream.training.live.run import Published
from tnkf_stream.training.plan import matching


def respell(names: Sequence[str], published: Published) -> tuple[list[str], list[str]]:
    """Return the names as the model spells them, and those of them that it has never met."""
    plan = published.plan
    roles = () if plan is None else filter(None, (plan.key, plan.target, *plan.ignored))
    known = {*published.status["columns"], *roles}
    names = matching.respell(names, known)
    return names, [name for name in names if name not in known]
