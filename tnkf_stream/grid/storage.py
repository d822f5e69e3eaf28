"""The model as plain data. These keys and shapes are part of the stored format."""

from copy import deepcopy

import numpy as np

from tnkf_stream.arrays import State
from tnkf_stream.grid.bases.basis import Basis
from tnkf_stream.grid.bases.schema import Schema
from tnkf_stream.grid.filter.layout import Layout
from tnkf_stream.grid.filter.simd import aligned
from tnkf_stream.grid.filter.state import Train
from tnkf_stream.grid.model import GridModel
from tnkf_stream.grid.readout.mixer import Mixer
from tnkf_stream.grid.readout.window import Window
from tnkf_stream.grid.settings import GridSettings

_SCALARS = ("n_rows", "n_classes", "n_planned", "age", "centre", "scale", "flat")


def to_state(model: GridModel) -> State:
    """Return a copy of all that the model has learned."""
    window = _copied(model.window._asdict())
    # Slots that no row has reached would otherwise show when each column was first met.
    window["rows"][model.age :] = 0
    return {
        **{name: getattr(model, name) for name in _SCALARS},
        "names": list(model.schema.names),
        "vocabularies": deepcopy(model.schema.vocabularies),
        "bases": [_copied(vars(basis)) for basis in model.bases],
        "limits": model.limits.copy(),
        "layout": _copied(model.layout._asdict()),
        "trains": [_copied(train._asdict()) for train in model.trains],
        "mixer": _copied(model.mixer._asdict()),
        "window": window,
    }


def from_state(settings: GridSettings, state: State) -> GridModel:
    """Rebuild the model. It shares no memory with `state`, whose arrays may be read-only."""
    return GridModel(
        settings,
        Schema(list(state["names"]), deepcopy(state["vocabularies"])),
        bases=[Basis(**_copied(basis)) for basis in state["bases"]],
        limits=state["limits"].copy(),
        layout=Layout(**_copied(state["layout"])),
        trains=[Train(**_copied(train, lanes="upper")) for train in state["trains"]],
        mixer=Mixer(**_copied(state["mixer"])),
        window=Window(**_copied(state["window"], lanes="positions")),
        **{name: state[name] for name in _SCALARS},
    )


def memory_bytes(model: GridModel) -> int:
    """Return the size of the model's arrays."""
    parts = (model.layout, model.lookup, model.lookup, model.window, *model.trains)  # Bases: twice.
    return sum(item.nbytes for part in parts for item in part if isinstance(item, np.ndarray))


def _copied(fields: State, lanes: str = "") -> State:
    """Copy the arrays among `fields`. The one that `lanes` names is read by SIMD loops."""
    return fields | {
        name: aligned(value) if name == lanes else value.copy()
        for name, value in fields.items()
        if isinstance(value, np.ndarray)
    }
