"""Arrays without reference counts, for compiled code.

Each use of a tuple counts all its arrays up and down again, which for one row takes longer than the
filter does. Whoever borrows must keep the arrays alive, and hand none of them back to Python.
"""

from typing import Any

from numba import types
from numba.extending import intrinsic


def _disowned(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if isinstance(kind, types.Array):
        array = context.make_array(kind)(context, builder, value)
        array.meminfo, array.parent = array.meminfo.type(None), array.parent.type(None)
        return array._getvalue()
    if isinstance(kind, types.BaseTuple):
        for place, part_kind in enumerate(kind):
            part = _disowned(context, builder, part_kind, builder.extract_value(value, place))
            value = builder.insert_value(value, part, place)
    return value


def _borrowed(_: Any, kind: Any) -> Any:
    """Return an array, or nested tuples of arrays, with no claim on their memory."""
    return kind(kind), lambda context, builder, _, args: _disowned(context, builder, kind, args[0])


borrowed = intrinsic(_borrowed)
