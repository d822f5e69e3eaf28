"""Whole operations, callable without the command line.

A `requests.Request` names the data, the store and the doors. `start` opens a run to train, with a
`session` of sockets and HTTP round it; `evaluate` opens one to score or predict; `serve` answers
from its snapshots. `iter_source` gives a source's rows to Python.
"""
