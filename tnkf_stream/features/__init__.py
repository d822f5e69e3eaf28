"""What one cell means, for both solvers.

`values` reads a feature, `targets` a target and `keys` a key. `table.Table` holds a batch of them.
"""
