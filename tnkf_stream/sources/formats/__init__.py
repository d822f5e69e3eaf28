"""A reader for each file format, which cuts it into cells and marks where to go on from.

`detect.read_chunks` picks the reader from the first bytes, and has `spelling` read the cells.
"""
