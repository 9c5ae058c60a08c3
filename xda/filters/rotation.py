"""Random rotations of an ensemble that keep its mean and covariance."""

import numpy as np

from xda.support.jit import kernel


def rotate(analysis: np.ndarray, prior: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Mix the members of each value that the update changed."""
    rotated = _rotation(rng.standard_normal((len(analysis), len(analysis)))) @ analysis
    np.copyto(rotated, prior, where=(analysis == prior).all(0))
    return rotated


@kernel(reorder=True)
def _rotation(basis: np.ndarray) -> np.ndarray:
    """A uniformly random orthogonal matrix that maps the vector of ones to itself."""
    size = len(basis)
    unit = 1 / np.sqrt(size)
    for k in range(size):
        basis[0, k] = unit
    for i in range(1, size):
        for _ in range(2):  # Gram-Schmidt is orthogonal to round-off the second time
            for j in range(i):
                overlap = 0.0
                for k in range(size):
                    overlap += basis[i, k] * basis[j, k]
                for k in range(size):
                    basis[i, k] -= overlap * basis[j, k]
        length = 0.0
        for k in range(size):
            length += basis[i, k] ** 2
        for k in range(size):
            basis[i, k] /= np.sqrt(length)
    # The reflection that swaps the first axis with the direction of the ones.
    for k in range(size):
        along = -basis[0, k]
        for i in range(size):
            along += unit * basis[i, k]
        along /= 1 - unit
        for i in range(size):
            basis[i, k] -= along * unit
        basis[0, k] += along
    return basis
