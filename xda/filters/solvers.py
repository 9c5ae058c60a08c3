"""Solves with the covariance of the innovations: dense and positive definite, or tapered and sparse."""

from collections.abc import Callable
from typing import Any

import numpy as np

from xda.support.checks import check_memory
from xda.support.jit import kernel

_MOST_DENSE_OBSERVATIONS = 500
# While a system fits the fastest cache, plain elimination takes half the time of LAPACK's calls.
_MOST_SMALL_ENTRIES = 5000


def solve_positive(matrix: np.ndarray, diagonal: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The solution for a symmetric matrix that is positive definite once `diagonal` is added."""
    small = matrix.size + right.size <= _MOST_SMALL_ENTRIES
    if small and _eliminate(matrix, diagonal, right, solution := np.empty(right.shape)):
        return solution
    from scipy.linalg import lapack

    matrix = matrix + np.diag(diagonal)
    factor, failed = lapack.dpotrf(matrix.T, lower=1)
    if failed:  # errors far below the spread can make the matrix singular to round-off
        return np.linalg.lstsq(matrix, right)[0]
    # Products with the inverse factor are several times faster than triangular solves.
    inverse = lapack.dtrtri(factor, lower=1, overwrite_c=1)[0]
    return inverse.T @ (inverse @ right)


@kernel()
def _eliminate(matrix: np.ndarray, diagonal: np.ndarray, right: np.ndarray, solution: np.ndarray) -> bool:
    """Cholesky's method on whole rows of [matrix | right]. False if the matrix is singular to round-off."""
    order, columns = right.shape
    rows, factors = np.empty((order, order + columns)), np.empty(order)
    for i in range(order):
        for k in range(order):
            rows[i, k] = matrix[i, k]
        for k in range(columns):
            rows[i, order + k] = right[i, k]
        rows[i, i] += diagonal[i]
        for j in range(i):
            factors[j] = rows[j, i]
        _subtract_rows(rows, i, 0, i, factors, i // 8 * 8)
        if not rows[i, i] > 0:
            return False
        scale = 1 / np.sqrt(rows[i, i])
        for k in range(order + columns):
            rows[i, k] *= scale
    for i in range(order - 1, -1, -1):
        _subtract_rows(rows, i, i + 1, order, rows[i], order)
        scale = 1 / rows[i, i]
        for k in range(columns):
            solution[i, k] = rows[i, order + k] = rows[i, order + k] * scale
    return True


@kernel(inline=True)
def _subtract_rows(rows: np.ndarray, target: int, first: int, stop: int, factors: np.ndarray, column: int) -> None:
    """Take multiples of some rows from the target, from this column on, four rows at a time."""
    start, width = np.uint64(column), np.uint64(rows.shape[1])  # unsigned: no check for negative indices
    whole = first + (stop - first) // 4 * 4
    for j in range(first, whole, 4):
        a, b, c, d = factors[j], factors[j + 1], factors[j + 2], factors[j + 3]
        for k in range(start, width):
            rows[target, k] -= a * rows[j, k] + b * rows[j + 1, k] + c * rows[j + 2, k] + d * rows[j + 3, k]
    for j in range(whole, stop):
        a = factors[j]
        for k in range(start, width):
            rows[target, k] -= a * rows[j, k]


def factorize(covariance: Any, errors: np.ndarray, full: np.ndarray | None) -> Callable[[np.ndarray], np.ndarray]:
    """A solver for covariance plus errors. It uses LU, since a wide taper need not be positive definite."""
    count = len(errors)
    # The floor keeps two nearly perfect sensors at one place from making the matrix singular.
    floor = 1e-13
    if full is not None or count <= _MOST_DENSE_OBSERVATIONS:
        matrix = covariance.toarray() + (np.diag(errors) if full is None else full)
        matrix.ravel()[:: count + 1] += floor
        return np.linalg.inv(matrix).__matmul__
    from scipy import sparse
    from scipy.sparse.linalg import splu

    check_memory(
        60 * covariance.nnz,
        f"The EnKF's solve for {count:,} observations",
        "Use a smaller half_width, or the LETKF (etkf with a localization).",
    )
    matrix = (covariance + sparse.diags_array(errors + floor)).tocsc()
    return splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01, options={"SymmetricMode": True}).solve
