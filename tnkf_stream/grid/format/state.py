"""The model as plain data, and back."""

from functools import cache, partial
from operator import attrgetter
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
# A refit holds the sample about this many times over.
_REFIT_COPIES = 4
_SCALARS = frozenset((bool, int, float, str, type(None)))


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
    refit = _REFIT_COPIES * _size(lasting.reservoir) if lasting.plan else 0
    return _size(model) + refit + running.lookup.data.nbytes


@cache
def _fields(kind: Any) -> list[tuple[str, str, Any]]:
    """Return each stored field's stored name, its own name and its type."""
    hints = get_type_hints(kind, include_extras=True)
    pairs = [(entry.split("=")[0], entry.split("=")[-1]) for entry in NAMES[kind].split()]
    return [(stored, name, hints[name]) for stored, name in pairs]


def _plain(value: Any, copies: bool) -> Any:
    if (kind := cast(Any, type(value))) in _SCALARS:
        return value
    if kind in NAMES:
        copies &= kind not in _FROZEN
        return {key: _plain(getattr(value, name), copies) for key, name, _ in _fields(kind)}
    if isinstance(value, np.ndarray):
        if value.dtype.names:
            return {name: value[name].copy() for name in value.dtype.names}
        return value.copy() if copies else value
    if isinstance(value, list):
        return [_plain(each, copies) for each in value]
    if isinstance(value, dict):  # As sorted pairs: keys need not be text, and order is no state.
        return [_plain([key, value[key]], copies) for key in sorted(value)]
    return value.item() if isinstance(value, np.generic) else value


def _built(kind: Any, value: Any, settings: GridSettings, copies: bool) -> Any:
    if isinstance(value, np.ndarray):
        is_usable = not copies and value.flags.carray
        if value.dtype == np.float32:  # SIMD loops read these.
            return value if is_usable and not value.ctypes.data % (4 * LANES) else aligned(value)
        return value if is_usable else value.copy()
    if type(value) in _SCALARS:
        return value
    if kind in NAMES:
        copies &= kind not in _FROZEN
        own = {
            name: _built(hint, value[key], settings, copies) for key, name, hint in _fields(kind)
        }
        return kind(settings, **own) if "settings" in kind.__annotations__ else kind(**own)
    origin, arguments = get_origin(kind), get_args(kind)
    built = partial(_built, settings=settings, copies=copies)
    if origin is Annotated:
        return _records(dtype_of(arguments[1]), value)
    if origin is UnionType:
        return built(arguments[0], value)
    if origin is list:
        return [built(arguments[0], each) for each in value]
    return origin({built(arguments[0], key): built(arguments[-1], each) for key, each in value})


def _records(dtype: Any, columns: State) -> Any:
    records = np.empty(np.shape(columns[dtype.names[-1]]), dtype)
    for name in dtype.names:
        records[name] = columns[name]
    return records


def _size(model: Any) -> int:
    size, parts = 0, [model]
    for part in parts:  # The list grows as it is read, which is quicker than recursion.
        if (kind := cast(Any, type(part))) is np.ndarray:
            size += part.nbytes + _OBJECT_BYTES
        elif kind in NAMES:
            parts += _getter(kind)(part)
        elif kind is list:
            parts += part
        elif isinstance(part, dict):
            size += _OBJECT_BYTES * len(part)
            parts += part.values()
    return size


@cache
def _getter(kind: type) -> Any:
    return attrgetter(*(name for _, name, _ in _fields(kind)))
