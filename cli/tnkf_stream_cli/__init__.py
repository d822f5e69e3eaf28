"""The tnkf-stream command.

`main` lists the `commands`. Each turns its `options` into a call of `tnkf_stream.jobs`, and gives
the result to `output`. `schemas` and `reference` generate schemas/ and the manual's list of flags.
"""
