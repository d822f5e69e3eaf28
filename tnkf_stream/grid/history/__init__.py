"""Forecasts each series from its own past, with weights that all series share.

A `survey` finds the `timeline`: the columns that name a series, its step and its periods. Each
series keeps `rings` of its latest targets, which give the `terms` of a `forecast`.
"""
