"""What is now: the filter that learns every row, and the window of its latest rows."""
