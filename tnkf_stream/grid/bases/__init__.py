"""From a feature's values to its basis functions."""
