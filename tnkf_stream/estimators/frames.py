"""Frames and series of pandas, polars and Arrow, on their way in and out."""

import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from tnkf_stream.errors import InputError
from tnkf_stream.features.table import Table


def read_frame(frame: Any) -> Table:
    """Read a data frame, an Arrow table or batch, a matrix or a list of dicts."""
    if _is_pandas(frame):
        return Table.from_pandas(frame)
    if _library(frame) == "pyarrow" and hasattr(frame, "column_names"):
        return Table.from_arrow(frame)
    if isinstance(frame, np.ndarray):
        return Table.from_matrix(frame)
    if isinstance(frame, list):
        return Table.from_rows(frame)
    import narwhals as nw

    try:
        columns = nw.from_native(frame, eager_only=True)
    except TypeError:
        raise InputError(
            f"features must be a pandas, polars or Arrow frame, not {type(frame).__name__}"
        ) from None
    # Arrow would get the addresses of Python objects, not their values.
    if nw.Object in columns.schema.dtypes():
        return Table.from_rows(columns.rows(named=True))
    return Table.from_arrow(columns.to_arrow())


def read_series(series: Any, name: str, n_rows: int) -> list[Any]:
    """Return the values of any one-dimensional container, which must hold `n_rows`."""
    for method in ("to_pylist", "to_list", "tolist"):
        if hasattr(series, method):
            series = getattr(series, method)()
            break
    if not isinstance(series, list | tuple | range):
        raise InputError(f"{name} must be a series or a list, not {type(series).__name__}")
    if len(series) != n_rows:
        raise InputError(f"there are {n_rows} rows of features but {len(series)} of {name}")
    return list(series)


def series_like(frame: Any, name: str, values: Any) -> Any:
    """Return `values` as a series of the library that `frame` came from."""
    library = _library(frame)
    if library == "pandas":
        return sys.modules[library].Series(values, index=frame.index, name=name)
    if library == "polars":
        return sys.modules[library].Series(name, values, strict=False)
    if library == "pyarrow":
        import pyarrow as pa

        return pa.chunked_array([pa.array(values)])
    return values


def frame_like(frame: Any, columns: Mapping[Any, Any]) -> Any:
    """Return `columns` as a frame of the same library. Outside pandas, names become text."""
    library = _library(frame)
    if library == "pandas":
        return sys.modules[library].DataFrame(dict(columns), index=frame.index)
    if library in ("polars", "pyarrow"):
        import narwhals as nw

        named = {str(name): values for name, values in columns.items()}
        return nw.from_dict(named, backend=library).to_native()  # type: ignore[arg-type]
    return dict(columns)


def arrow_like(frame: Any, table: Any) -> Any:
    """Return an Arrow `table` in the library of a pandas or polars `frame`, or else as it is."""
    if (library := _library(frame)) not in ("pandas", "polars"):
        return table
    import narwhals as nw

    return nw.from_arrow(table, backend=sys.modules[library]).to_native()


def _is_pandas(frame: Any) -> bool:
    return isinstance(frame, getattr(sys.modules.get("pandas"), "DataFrame", ()))


def _library(frame: Any) -> str:
    if _is_pandas(frame):  # Subclasses live in other modules.
        return "pandas"
    return type(frame).__module__.partition(".")[0]
