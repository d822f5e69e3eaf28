import numpy as np
import pytest

from tnkf_stream.grid.inputs.kernels import similarity
from tnkf_stream.grid.kernels.eigen import eigh


def matrices(n):
    rng, along = np.random.default_rng(n), np.linspace(0, 8, n)
    square, thin = rng.normal(size=(n, n)), rng.normal(size=(n, 2))
    graded = 10.0 ** -np.arange(n)
    yield from (square + square.T, thin @ thin.T, np.zeros((n, n)), np.eye(n), np.ones((n, n)))
    yield from (graded[:, None] * (square @ square.T) * graded, np.eye(n)[::-1])
    for kernel, scale in (("rbf", 1e-200), ("matern52", 1e200)):
        yield scale * similarity(kernel, along[:, None] - along)


@pytest.mark.parametrize("n", [1, 2, 3, 32, 96])
def test_it_agrees_with_lapack(n):
    for matrix in matrices(n):
        (values, vectors), close = eigh(matrix), 1e-12 * np.abs(matrix).max()
        np.testing.assert_allclose(values, np.linalg.eigvalsh(matrix), rtol=0, atol=close)
        np.testing.assert_allclose(vectors * values @ vectors.T, matrix, rtol=0, atol=close)
        np.testing.assert_allclose(vectors.T @ vectors, np.eye(n), atol=1e-12)


def test_it_ends_on_a_matrix_that_is_not_finite():
    assert np.isnan(eigh(np.full((5, 5), np.nan))[0]).all()
