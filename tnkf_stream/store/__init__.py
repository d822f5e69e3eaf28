"""Named models in SQLite or PostgreSQL.

`reader` and `writer` open one model, with its `journal`, `keys` and `predictions`, and `parts`
holds its snapshots' bytes. `retention`, `pruning`, `pins` and `rollback` shape its history,
`transfer` copies it, and `outages` waits for a store that fails. `snapshot_store` is the public
face.
"""
