"""From a request's column names to those that a model knows."""

from collections.abc import Sequence

from tnkf_stream.sources.rows.names import loose
from tnkf_stream.training.live.run import Published


def respell(names: Sequence[str], published: Published) -> tuple[list[str], list[str]]:
    """Return the names as the model spells them, and those of them that it has never met."""
    plan = published.plan
    roles = () if plan is None else filter(None, (plan.key, plan.target, *plan.ignored))
    known = {*published.status["columns"], *roles}
    if known.issuperset(names):
        return list(names), []
    absent = {loose(name): name for name in sorted(known.difference(names))}
    names = [name if name in known else absent.pop(loose(name), name) for name in names]
    return names, [name for name in names if name not in known]
