"""What the commands print.

People get `console`, `progress`, `summaries` and `training`; programs get the JSON of `reports`.
"""
