"""The model as plain data. The names of its fields, and of theirs, are in the stored format."""

from collections import Counter
from dataclasses import fields, is_dataclass
from functools import cache
from types import UnionType
from typing import Any, get_args, get_origin, get_type_hints

import numpy as np

from tnkf_stream.arrays import State
from tnkf_stream.grid.filter.simd import LANES, aligned
from tnkf_stream.grid.lasting.fit import Fitted
from tnkf_stream.grid.lasting.memory import Sample
from tnkf_stream.grid.model import GridModel
from tnkf_stream.grid.settings import GridSettings

# Nothing writes to these, so states and copies share their arrays, which are most of a model.
_FROZEN = (Fitted, Sample)
_OBJECT_BYTES = 128


def to_state(model: GridModel) -> State:
    """Return all that the model has learned. Further learning does not change it."""
    state = {name: _plain(getattr(model, name), True) for name in _stored(GridModel)}
    # Slots that no row has reached would otherwise show when each column was first met.
    state["window"]["rows"][model.age :] = 0
    return state


def from_state(settings: GridSettings, state: State) -> GridModel:
    """Rebuild the model. Learning does not change `state`, whose arrays may be read-only."""
    return GridModel(settings, **_built_fields(GridModel, state, True))


def memory_bytes(model: GridModel) -> int:
    """Return about how much memory the model takes, with the work of a refit that is under way."""
    stored = sum(_size(getattr(model, name)) for name in _stored(GridModel))
    refit = _size(model.trains) + 4 * _size(model.memory) if model.plan else 0
    return stored + refit + _size(model.bases)  # The compiled stages hold the bases once more.


@cache
def _stored(kind: Any) -> dict[str, Any]:
    """Return the type of each stored field of a named tuple or a dataclass."""
    names = [field.name for field in fields(kind)] if is_dataclass(kind) else kind._fields
    hints = get_type_hints(kind)
    return {name: hints[name] for name in names if name not in ("settings", "refit")}


def _has_fields(kind: Any) -> bool:
    return is_dataclass(kind) or hasattr(kind, "_fields")


def _plain(value: Any, copies: bool) -> Any:
    if isinstance(value, np.ndarray):
        return value.copy() if copies else value
    if isinstance(value, np.generic):
        return value.item()
    if _has_fields(type(value)):
        copies &= not isinstance(value, _FROZEN)
        kind: Any = type(value)
        return {name: _plain(getattr(value, name), copies) for name in _stored(kind)}
    if isinstance(value, list):
        return [_plain(each, copies) for each in value]
    if isinstance(value, dict):  # As sorted pairs: keys need not be text, and order is no state.
        return [[_plain(key, copies), _plain(value[key], copies)] for key in sorted(value)]
    return value


def _built_fields(kind: Any, state: State, copies: bool) -> dict[str, Any]:
    return {name: _built(hint, state[name], copies) for name, hint in _stored(kind).items()}


def _built(kind: Any, value: Any, copies: bool) -> Any:
    if isinstance(value, np.ndarray):
        is_usable = not copies and value.flags.carray
        if value.dtype == np.float32:  # SIMD loops read these.
            return value if is_usable and not value.ctypes.data % (4 * LANES) else aligned(value)
        return value if is_usable else value.copy()
    if not isinstance(value, list | dict):
        return value
    origin, arguments = get_origin(kind), get_args(kind)
    if origin is UnionType:
        return _built(arguments[0], value, copies)
    if origin is list:
        return [_built(arguments[0], each, copies) for each in value]
    if origin in (dict, Counter):
        return origin(
            {
                _built(arguments[0], key, copies): _built(arguments[-1], each, copies)
                for key, each in value
            }
        )
    assert isinstance(value, dict)
    return kind(**_built_fields(kind, value, copies and kind not in _FROZEN))


def _size(value: Any) -> int:
    if isinstance(value, np.ndarray):
        return value.nbytes + _OBJECT_BYTES
    if isinstance(value, dict):
        return sum(map(_size, value.values()), _OBJECT_BYTES * len(value))
    if isinstance(value, list | tuple):
        return sum(map(_size, value))
    return sum(map(_size, vars(value).values())) if is_dataclass(value) else 0
