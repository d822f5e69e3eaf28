"""Files, pipes and sockets, each giving Arrow batches and a position.

`files.opening` and `sockets` open them, `formats` cuts bytes into cells, `spelling` reads the
cells, and `rows` holds the types that all of them share.
"""
