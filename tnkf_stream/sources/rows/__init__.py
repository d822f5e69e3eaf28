"""Arrow batches, wherever they come from.

`batch` has `Batch` and the `Source` interface. `conventions` says how a table spells its values.
`reading` and `options` are what a reader is told. `flattening` and `json_rows` make flat columns.
"""
