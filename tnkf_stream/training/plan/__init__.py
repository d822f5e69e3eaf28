"""Which column plays which role.

`choosing` decides it from the user's `settings` and the first rows, and `roles.Plan` holds it.
"""
