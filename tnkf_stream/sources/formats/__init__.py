"""A reader for each file format. `detect.read_chunks` picks one from the first bytes."""
