"""Training from producers: `source` journals their rows, and `run` publishes to other threads."""
