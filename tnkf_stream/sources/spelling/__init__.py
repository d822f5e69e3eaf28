"""Numbers, dates and missing values as people write them. `cells.read_column` is the way in."""
