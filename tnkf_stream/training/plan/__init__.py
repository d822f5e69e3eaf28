"""Which column plays which role, and how its cells are read.

`choosing` decides it from the user's `settings` and the first rows, which `sampling` takes.
`roles.Plan` holds it, and `matching` fits later data to it.
"""
