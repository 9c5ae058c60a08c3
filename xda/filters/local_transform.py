"""The LETKF's analysis of each state value.

A value needs only two functions of its local Gram matrix G applied to one vector, not G's eigenvectors.
Chebyshev series give those to round-off with a few matrix-vector products, in ensemble space or in
observation space, whichever is smaller.
"""

from functools import cache
from typing import Any

import numpy as np

from xda.support.jit import kernel

# Series are tabulated for G's spectrum within [0, 2^(level / 2 − 8)]. Beyond the last, eigenvectors are cheaper.
_LEVELS, _TERMS, _TOLERANCE = 35, 400, 1e-13


def local_increments(state: np.ndarray, rows: np.ndarray, innovation: np.ndarray, taper: Any) -> np.ndarray:
    """Analysis minus prior, from whitened predicted anomalies `rows` and the sparse taper."""
    return _increments(state, rows, innovation, taper.indptr, taper.indices, taper.data, *_series())


@kernel(inline=True)
def _functions(eigenvalue: Any) -> tuple[Any, Any]:
    """The weights of the mean's shift, and of the anomalies' shrinkage (1 − (1 + λ)^−½) / λ."""
    root = np.sqrt(1 + eigenvalue)
    return 1 / (1 + eigenvalue), 1 / (root * (1 + root))


@cache
def _series() -> tuple[np.ndarray, np.ndarray]:
    from scipy.fft import dct

    bounds = 2.0 ** (np.arange(_LEVELS) / 2 - 8)
    nodes = np.cos(np.pi * (np.arange(2 * _TERMS) + 0.5) / (2 * _TERMS))
    values = _functions.__wrapped__(bounds[:, None] * (nodes + 1) / 2)
    coefficients = np.stack([dct(part)[:, :_TERMS] / (2 * _TERMS) for part in values], axis=-1)
    coefficients[:, 0] /= 2
    return coefficients, (np.abs(coefficients).max(-1) > _TOLERANCE).sum(1)


@kernel(reorder=True)
def _increments(
    state: np.ndarray,
    rows: np.ndarray,
    innovation: np.ndarray,
    starts: np.ndarray,
    indices: np.ndarray,
    taper: np.ndarray,
    coefficients: np.ndarray,
    lengths: np.ndarray,
) -> np.ndarray:
    members, size = state.shape
    most = 0
    for i in range(size):
        most = max(most, starts[i + 1] - starts[i])
    increments = np.zeros((members, size))
    local, misfit, x = np.empty((most, members)), np.empty(most), np.empty(members)
    square, work = np.empty(min(most, members) ** 2), np.empty((6, members))
    for i in range(size):
        count = starts[i + 1] - starts[i]
        mean, spread = 0.0, 0.0
        for k in range(members):
            x[k] = state[k, i]
            mean += x[k]
        for k in range(members):
            spread += abs(x[k] - x[0])
        if count == 0 or spread == 0:
            continue
        for k in range(members):
            x[k] -= mean / members
        for j in range(count):
            weight, row = np.sqrt(taper[starts[i] + j]), indices[starts[i] + j]
            misfit[j] = weight * innovation[row]
            for k in range(members):
                local[j, k] = weight * rows[row, k]

        order = min(count, members)
        gram, used = square[: order * order].reshape(order, order), local[:count]
        if count <= members:
            np.dot(used, used.T, gram)
            for j in range(count):
                total = 0.0
                for k in range(members):
                    total += local[j, k] * x[k]
                work[0, j] = total
        else:
            np.dot(used.T, used, gram)
            for k in range(members):
                work[0, k] = x[k]
        _apply_functions(gram, work, coefficients, lengths)

        # Both results go to observation space, from where the increment is one product.
        shift = 0.0
        for k in range(members):
            x[k] = 0.0
        for j in range(count):
            if count <= members:
                gain, shrink = work[4, j], work[5, j]
            else:
                gain, shrink = 0.0, 0.0
                for k in range(members):
                    gain += local[j, k] * work[4, k]
                    shrink += local[j, k] * work[5, k]
            shift += gain * misfit[j]
            for k in range(members):
                x[k] += shrink * local[j, k]
        for k in range(members):
            increments[k, i] = shift - x[k]
    return increments


@kernel(reorder=True)
def _apply_functions(gram: np.ndarray, work: np.ndarray, coefficients: np.ndarray, lengths: np.ndarray) -> None:
    """Put the two `_functions` of `gram`, times row 0 of `work`, into its rows 4 and 5."""
    order = len(gram)
    norm = 0.0
    for j in range(order):
        for k in range(order):
            norm += gram[j, k] ** 2
    level = max(0.0, np.ceil(np.log2(norm + 1e-300) + 16))
    if level >= _LEVELS:
        _apply_by_eigenvectors(gram, work)
        return
    series, scale = coefficients[int(level)], 2 / 2.0 ** (level / 2 - 8)
    for k in range(order):
        work[1, k], work[4, k], work[5, k] = 0.0, series[0, 0] * work[0, k], series[0, 1] * work[0, k]
    current, previous, twice = 0, 1, 1.0
    for term in range(1, lengths[int(level)]):
        for j in range(order):
            total = 0.0
            for k in range(order):
                total += gram[j, k] * work[current, k]
            value = twice * (scale * total - work[current, j]) - work[previous, j]
            work[previous, j] = value
            work[4, j] += series[term, 0] * value
            work[5, j] += series[term, 1] * value
        current, previous, twice = previous, current, 2.0


@kernel()
def _apply_by_eigenvectors(gram: np.ndarray, work: np.ndarray) -> None:
    order = len(gram)
    values, vectors = np.linalg.eigh(gram)
    for k in range(order):
        work[4, k], work[5, k] = 0.0, 0.0
    for j in range(order):
        # Directions that only round-off has put into G must not count.
        if values[j] > 1e-15 * order * values[order - 1]:
            along = 0.0
            for k in range(order):
                along += vectors[k, j] * work[0, k]
            gain, shrink = _functions(values[j])
            for k in range(order):
                work[4, k] += gain * along * vectors[k, j]
                work[5, k] += shrink * along * vectors[k, j]
