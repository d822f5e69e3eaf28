"""Arrow batches, wherever they come from.

`batch` has `Batch` and the `Source` interface. `reading` and `options` are what a reader is told.
"""
