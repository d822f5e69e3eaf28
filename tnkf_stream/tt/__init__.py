"""Tensor-train algebra. It knows nothing of learning.

`vectors`, `matrices` and `rounding` are the readable reference, which the tests hold the compiled
`packed` and `packed_rounding` against. `factored` is a matrix too large to multiply out.
"""
