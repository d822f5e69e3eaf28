"""The model as plain data, and back."""

from collections import Counter
from functools import cache
from types import UnionType
from typing import Annotated, Any, cast, get_args, get_origin, get_type_hints

import numpy as np

from tnkf_stream.arrays import State
from tnkf_stream.grid.format.from_version_1 import from_version_1
from tnkf_stream.grid.format.from_version_2 import from_version_2
from tnkf_stream.grid.format.names import NAMES, VERSION
from tnkf_stream.grid.kernels.records import dtype_of
from tnkf_stream.grid.kernels.simd import LANES, aligned
from tnkf_stream.grid.lasting.fit import Fitted
from tnkf_stream.grid.lasting.reservoir import Sample
from tnkf_stream.grid.lasting.smooth import RunningMean
from tnkf_stream.grid.model import GridModel
from tnkf_stream.grid.settings import GridSettings

# Nothing writes to these, so states and copies share their arrays, which are most of a model.
_FROZEN = (Fitted, Sample, RunningMean)
_OBJECT_BYTES = 128
_CONTAINERS = (list, dict)


def to_state(model: GridModel) -> State:
    """Return all that the model has learned. Further learning does not change it."""
    state: State = {"version": VERSION, **_plain(model, copies=True)}
    # Slots that no row has reached would otherwise show when each column was first met.
    state["running"]["window"]["rows"][model.running.age :] = 0
    return state


def from_state(settings: GridSettings, state: State) -> GridModel:
    """Rebuild a model of any version. Learning does not change `state`, which may be read-only."""
    if "version" not in state:  # The first two did not say theirs.
        if "schema" not in state:
            return from_version_1(settings, state)
        state = from_version_2(state, to_state(GridModel.new(settings)))
    model: GridModel = _built(GridModel, state, settings, copies=True)
    return model


def memory_bytes(model: GridModel) -> int:
    """Return about how much memory the model takes, with the work of a refit that is under way."""
    running, lasting = model.running, model.lasting
    refit = 4 * _size(lasting.reservoir) if lasting.plan else 0
    return _size(model) + refit + _size(running.bases)  # The stages hold the bases once more.


@cache
def _fields(kind: Any) -> list[tuple[str, str, Any]]:
    """Return each stored field's stored name, its own name and its type."""
    hints = get_type_hints(kind, include_extras=True)
    pairs = [(entry.split("=")[0], entry.split("=")[-1]) for entry in NAMES[kind].split()]
    return [(stored, name, hints[name]) for stored, name in pairs]


@cache
def _parts(hint: Any) -> tuple[Any, tuple[Any, ...]]:
    return get_origin(hint), get_args(hint)


def _plain(value: Any, *, copies: bool) -> Any:
    if isinstance(value, np.ndarray):
        if value.dtype.names:
            return {name: value[name].copy() for name in value.dtype.names}
        return value.copy() if copies else value
    if isinstance(value, np.generic):
        return value.item()
    if (kind := cast(Any, type(value))) in NAMES:
        copies &= kind not in _FROZEN
        return {key: _plain(getattr(value, name), copies=copies) for key, name, _ in _fields(kind)}
    if isinstance(value, list):
        return [_plain(each, copies=copies) for each in value]
    if isinstance(value, dict):  # As sorted pairs: keys need not be text, and order is no state.
        return [_plain([key, value[key]], copies=copies) for key in sorted(value)]
    return value


def _built(kind: Any, value: Any, settings: GridSettings, *, copies: bool) -> Any:
    if isinstance(value, np.ndarray):
        is_usable = not copies and value.flags.carray
        if value.dtype == np.float32:  # SIMD loops read these.
            return value if is_usable and not value.ctypes.data % (4 * LANES) else aligned(value)
        return value if is_usable else value.copy()
    if not isinstance(value, _CONTAINERS):
        return value
    origin, arguments = _parts(kind)
    copies &= kind not in _FROZEN

    def built(kind: Any, value: Any) -> Any:
        return _built(kind, value, settings, copies=copies)

    if origin is UnionType:
        return built(arguments[0], value)
    if origin is list:
        return [built(arguments[0], each) for each in value]
    if origin in (dict, Counter):
        return origin({built(arguments[0], key): built(arguments[-1], each) for key, each in value})
    assert isinstance(value, dict)
    if origin is Annotated:
        return _records(dtype_of(arguments[1]), value)
    fields = {name: built(hint, value[stored]) for stored, name, hint in _fields(kind)}
    return kind(settings, **fields) if "settings" in kind.__annotations__ else kind(**fields)


def _records(dtype: Any, columns: State) -> Any:
    records = np.empty(np.shape(columns[dtype.names[-1]]), dtype)
    for name in dtype.names:
        records[name] = columns[name]
    return records


def _size(value: Any) -> int:
    if isinstance(value, np.ndarray):
        return value.nbytes + _OBJECT_BYTES
    if isinstance(value, dict):
        return sum(map(_size, value.values()), _OBJECT_BYTES * len(value))
    if (kind := cast(Any, type(value))) in NAMES:
        return sum(_size(getattr(value, name)) for _, name, _ in _fields(kind))
    return sum(map(_size, value)) if isinstance(value, list) else 0
