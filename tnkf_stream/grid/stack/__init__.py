"""Combines the running and the lasting model for each distance ahead, and calibrates the result.

`bands` sorts distances into powers of four. Each band has its own `blend` of the two models with
the `recent` errors, and its own `calibration`.
"""
