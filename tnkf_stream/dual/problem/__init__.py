"""The dual problem: its kernel, its anchors and their order, and its right-hand sides."""
