"""Whole operations, callable without the command line."""
