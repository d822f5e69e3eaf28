"""Numbers, dates and missing values as people write them.

`judging.find_conventions` decides from a table's first rows how it spells its values.
`cells.read_batch` and `cells.read_dict` read any rows by that, whichever way they came in.
"""
