"""The stochastic ensemble Kalman filter: the linear estimate of the conditional mean."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from xda.filters.base import Problem
from xda.filters.conditional_mean import ConditionalMeanFilter, MeanMap
from xda.filters.moments import centre
from xda.support.checks import check_memory
from xda.support.jit import kernel

_MOST_DENSE_OBSERVATIONS = 500


@dataclass(frozen=True, kw_only=True, repr=False)
class EnKF(ConditionalMeanFilter):
    """The stochastic EnKF, with the gain ``Cov(q, h(q)) (Cov(h(q)) + R)^-1``.

    For a linear operator that is the Kalman gain, and otherwise its generalised form. A localization
    tapers both covariances. See `Filter` for the options.

    Examples
    --------
    >>> xda.EnKF(localization=xda.GaspariCohn(10), inflation=1.02)
    EnKF(localization=GaspariCohn(half_width=10), inflation=1.02)
    """

    @property
    def _scope(self) -> str:
        return "value"

    def estimate(self, problem: Problem, perturbed: np.ndarray, rng: np.random.Generator) -> MeanMap:
        return linear_map(problem)


def linear_map(problem: Problem) -> "LinearMap":
    return GlobalLinearMap(problem) if problem.neighbours is None else LocalLinearMap(problem)


class LinearMap(MeanMap):
    """φ(y) = mean + K (y − expected y), as ``expand(weights(y))`` so that K itself is never needed."""

    def __init__(self, problem: Problem) -> None:
        self.mean, anomalies = centre(problem.state)
        predicted_mean, predicted = centre(problem.predicted)
        self._expected = predicted_mean + problem.noise.mean
        self._prepare(problem, anomalies, predicted)

    def _prepare(self, problem: Problem, anomalies: np.ndarray, predicted: np.ndarray) -> None:
        raise NotImplementedError

    def weights(self, observed: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def expand(self, weights: np.ndarray, values: np.ndarray | None = None) -> np.ndarray:
        """φ less the mean, at all state values or some."""
        raise NotImplementedError

    def __call__(self, observed: np.ndarray) -> np.ndarray:
        result = self.expand(self.weights(observed))
        result += self.mean
        return result


class GlobalLinearMap(LinearMap):
    """Holds the gain if observations are fewer than members, else works in ensemble space."""

    def _prepare(self, problem: Problem, anomalies: np.ndarray, predicted: np.ndarray) -> None:
        (members, count), noise = predicted.shape, problem.noise
        self._left = None
        if count <= members:
            covariance = predicted.T @ predicted
            if noise.covariance is None:
                covariance.ravel()[:: count + 1] += (members - 1) * noise.variance
            else:
                covariance += (members - 1) * noise.covariance
            self._right = _solve_positive(covariance, predicted.T @ anomalies)
        else:
            weighted = (
                predicted / noise.variance
                if noise.covariance is None
                else _solve_positive(noise.covariance, predicted.T).T
            )
            self._left = _solve_positive(weighted @ predicted.T + (members - 1) * np.eye(members), weighted).T
            self._right = anomalies

    def weights(self, observed: np.ndarray) -> np.ndarray:
        innovations = observed - self._expected
        return innovations if self._left is None else innovations @ self._left

    def expand(self, weights: np.ndarray, values: np.ndarray | None = None) -> np.ndarray:
        return weights @ self._right if values is None else (self._right[:, values].T @ weights.T).T


class LocalLinearMap(LinearMap):
    """Holds the tapered cross-covariance, which is as sparse as the taper."""

    def _prepare(self, problem: Problem, anomalies: np.ndarray, predicted: np.ndarray) -> None:
        assert problem.neighbours is not None
        noise = problem.noise
        # In units of each innovation's size, so that pivoting does not depend on the user's units.
        self._scale = np.sqrt(np.square(predicted).sum(0) / (len(predicted) - 1) + noise.variance)
        rows = np.ascontiguousarray((predicted / self._scale).T)
        self._cross = _tapered(problem.neighbours.state, anomalies, rows)
        covariance = _tapered(problem.neighbours.observations, np.ascontiguousarray(rows.T), rows)
        errors = noise.variance / self._scale**2
        full = None if noise.covariance is None else noise.covariance / np.outer(self._scale, self._scale)
        self._solve = _factorize(covariance, errors, full)

    def weights(self, observed: np.ndarray) -> np.ndarray:
        return self._solve(((observed - self._expected) / self._scale).T).T

    def expand(self, weights: np.ndarray, values: np.ndarray | None = None) -> np.ndarray:
        if values is None:
            return np.ascontiguousarray((self._cross @ weights.T).T)
        rows = self._cross[values]
        near = np.unique(rows.indices)
        return (rows[:, near].toarray() @ weights.T[near]).T


def _solve_positive(matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    # On small matrices, products with the inverse factor are several times faster than triangular solves.
    factor, failed = _lapack().dpotrf(matrix.T, lower=1)
    if failed:  # errors far below the spread can make the matrix singular to round-off
        return np.linalg.lstsq(matrix, right)[0]
    inverse = _lapack().dtrtri(factor, lower=1, overwrite_c=1)[0]
    return inverse.T @ (inverse @ right)


@cache
def _lapack() -> Any:
    from scipy.linalg import lapack

    return lapack


def _factorize(covariance: Any, errors: np.ndarray, full: np.ndarray | None) -> Callable[[np.ndarray], np.ndarray]:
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


def _tapered(taper: Any, anomalies: np.ndarray, rows: np.ndarray) -> Any:
    data = _tapered_covariances(taper.indptr, taper.indices, taper.data, anomalies, rows)
    return type(taper)((data, taper.indices, taper.indptr), shape=taper.shape)


@kernel(reorder=True)
def _tapered_covariances(
    starts: np.ndarray, indices: np.ndarray, taper: np.ndarray, anomalies: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    members, size = anomalies.shape
    result, column = np.empty(len(taper)), np.empty(members)
    for i in range(size):
        for member in range(members):
            column[member] = anomalies[member, i]
        for entry in range(starts[i], starts[i + 1]):
            total, row = 0.0, indices[entry]
            for member in range(members):
                total += column[member] * rows[row, member]
            result[entry] = taper[entry] * total / (members - 1)
    return result
