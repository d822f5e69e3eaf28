"""From a row's features to columns, basis functions and a time."""
