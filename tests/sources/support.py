"""Reads sources to their end, as plain values or as the features that a model would see."""

import json
from contextlib import closing

import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

from tnkf_stream.features.table import Table
from tnkf_stream.sources.files.opening import open_source
from tnkf_stream.sources.rows.options import ReadOptions


def drain(source, size=1000):
    """Return the batches that are left, and close the source."""
    with closing(source):
        return list(iter(lambda: source.read(size), None))


def read(location, **options):
    return drain(open_source(location, ReadOptions(**options)))


def values(batches):
    return [row for batch in batches for row in batch.rows.to_pylist()]


def meanings(batches):
    """Return each row that is not rejected as a dict of numbers and words."""
    rows = []
    for batch in batches:
        table, bad = Table.from_arrow(batch.rows), {each.index for each in batch.rejected}
        parts = (table.row(index) for index in range(table.n_rows) if index not in bad)
        rows += [numbers | words for numbers, words in parts]
    return rows


def rejections(batches):
    return [(each.where, each.reason) for batch in batches for each in batch.rejected]


def stored(position):
    """Pass a position through JSON, as a snapshot does."""
    return json.loads(json.dumps(position))


def save(path, table):
    """Write a table in the format of the path's suffixes, in several batches or row groups."""
    path.parent.mkdir(parents=True, exist_ok=True)
    kind = path.suffixes[0]
    with pa.output_stream(path) as sink:
        if kind == ".parquet":
            pq.write_table(table, sink, row_group_size=5000)
        elif kind in (".arrow", ".arrows"):
            new = pa.ipc.new_file if kind == ".arrow" else pa.ipc.new_stream
            with new(sink, table.schema) as writer:
                writer.write_table(table, max_chunksize=5000)
        elif kind == ".jsonl":
            sink.write("".join(json.dumps(row) + "\n" for row in table.to_pylist()).encode())
        else:
            delimiter = "\t" if kind == ".tsv" else ","
            pyarrow.csv.write_csv(table, sink, pyarrow.csv.WriteOptions(delimiter=delimiter))
    return path


def numbered(n_rows, start=0):
    numbers = range(start, start + n_rows)
    return pa.table(
        {
            "n": list(numbers),
            "town": [("Ede", "Tiel, Gld.", "Zürich")[n % 3] for n in numbers],
            "y": [n / 7 + 0.1 for n in numbers],
        }
    )
