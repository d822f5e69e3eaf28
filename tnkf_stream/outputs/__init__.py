"""Predictions as files.

`writers.open_writer` writes one whole, or not at all. `encoders` has each format's bytes.
"""
