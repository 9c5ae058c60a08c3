"""Means, anomalies and variances over members. On small ensembles one kernel costs less than NumPy's calls."""

import numpy as np

from xda.support.jit import kernel


@kernel(inline=True)
def _average(ensemble: np.ndarray, mean: np.ndarray) -> None:
    members, size = ensemble.shape
    for i in range(size):
        mean[i] = 0.0
    for member in range(members):
        for i in range(size):
            mean[i] += ensemble[member, i]
    for i in range(size):
        mean[i] /= members


@kernel()
def recentre(ensemble: np.ndarray, centres: np.ndarray, mean: np.ndarray, out: np.ndarray) -> None:
    """Put the ensemble's mean in `mean`, and in `out` the ensemble moved to have the mean `centres`."""
    _average(ensemble, mean)
    for member in range(len(ensemble)):
        for i in range(len(mean)):
            out[member, i] = ensemble[member, i] - mean[i] + centres[i]


def centre(ensemble: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean, and the anomalies from it."""
    mean, anomalies = np.empty(ensemble.shape[1]), np.empty(ensemble.shape)
    recentre(np.ascontiguousarray(ensemble), np.zeros(len(mean)), mean, anomalies)
    return mean, anomalies


@kernel()
def moments(ensemble: np.ndarray, out: np.ndarray) -> None:
    """Put the mean and the unbiased variance in the two rows of `out`."""
    members, size = ensemble.shape
    mean, variance = out[0], out[1]
    _average(ensemble, mean)
    for i in range(size):
        variance[i] = 0.0
    for member in range(members):
        for i in range(size):
            variance[i] += (ensemble[member, i] - mean[i]) ** 2
    for i in range(size):
        variance[i] /= members - 1
