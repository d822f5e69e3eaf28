"""The streaming learner. `model` composes its parts, and each part alone writes its state."""
