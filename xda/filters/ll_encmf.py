"""The likelihood-based conditional mean filter."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xda.filters.base import Problem
from xda.filters.conditional_mean import ConditionalMeanFilter, MeanMap
from xda.filters.moments import centre
from xda.filters.noise import GaussianNoise
from xda.support.jit import kernel

_WEIGHTS_PER_BLOCK = 200_000
# A value blends the estimates made around nearby observations, weighted by this power of the taper.
_BLEND_POWER = 2


@dataclass(frozen=True, kw_only=True, repr=False)
class LLEnCMF(ConditionalMeanFilter):
    """The conditional mean filter with φ(y) as the likelihood-weighted mean of the members.

    It needs the density of the errors, and many members. With a localization, weights are formed around
    each observation from tapered log-likelihoods, and each state value blends the estimates near it.
    A half-width of one and a half observation spacings suits it: far less than the EnKF's.

    Parameters
    ----------
    leave_one_out : bool, default False
        Keep each member out of the estimate at its own observation. With few members this is safer
        than inflation, at the price of too wide a spread. See `Filter` for the other options.

    Examples
    --------
    >>> xda.LLEnCMF(inflation=1.05)
    LLEnCMF(inflation=1.05)
    """

    leave_one_out: bool = False

    @property
    def _scope(self) -> str:
        return "value"

    def estimate(self, problem: Problem, perturbed: np.ndarray, rng: np.random.Generator) -> MeanMap:
        problem.noise.require("density", "The LL-EnCMF")
        return LikelihoodMap(problem, self.leave_one_out)


class _Neighbourhood(NamedTuple):
    """The observations that weigh and their taper; the values they update, their shares and their anomalies."""

    sites: np.ndarray
    taper: np.ndarray
    values: np.ndarray | slice
    share: np.ndarray | float
    anomalies: np.ndarray


class LikelihoodMap(MeanMap):
    """φ(y) = Σ w_i(y) q_i, with weights taken in log space and in blocks of rows."""

    def __init__(self, problem: Problem, leave_one_out: bool) -> None:
        self._problem, self._leave_one_out = problem, leave_one_out
        self._mean, anomalies = centre(problem.state)
        self._scale = np.abs(anomalies).max(0)
        self._centre, predicted = centre(problem.predicted)
        self._white = problem.noise.whiten(predicted) if isinstance(problem.noise, GaussianNoise) else None
        # A last row of ones sums the weights in the same product.
        rows = np.vstack([(anomalies / np.where(self._scale > 0, self._scale, 1)).T, np.ones(len(anomalies))])
        self._rows = rows.astype(float if problem.neighbours is None else np.float32, order="C")

    def __call__(self, observed: np.ndarray) -> np.ndarray:
        return self._evaluate(observed, skip_own=False)

    def at_members(self, perturbed: np.ndarray) -> np.ndarray:
        return self._evaluate(perturbed, skip_own=self._leave_one_out)

    def _neighbourhoods(self) -> Iterator[_Neighbourhood]:
        neighbours, rows = self._problem.neighbours, self._rows
        if neighbours is None:
            yield _Neighbourhood(np.arange(len(self._centre)), np.ones(len(self._centre)), slice(None), 1.0, rows)
            return
        near, shares = neighbours.observations, neighbours.state.power(_BLEND_POWER).tocsc()
        totals = np.bincount(shares.indices, shares.data)
        for site in np.flatnonzero(np.diff(shares.indptr)):
            around, reach = slice(*near.indptr[site : site + 2]), slice(*shares.indptr[site : site + 2])
            values = shares.indices[reach]
            share = (shares.data[reach] / totals[values])[:, None]
            yield _Neighbourhood(near.indices[around], near.data[around], values, share, rows[np.append(values, -1)])

    def _evaluate(self, observed: np.ndarray, skip_own: bool) -> np.ndarray:
        result = np.zeros((len(self._mean), len(observed)))
        rows = max(1, _WEIGHTS_PER_BLOCK // len(self._problem.state))
        if self._white is None:
            rows = max(1, min(rows, 20 * rows // len(self._centre)))
        for first in range(0, len(observed), rows):
            block = slice(first, first + rows)
            for near, log_weights in self._log_weights(observed[block]):
                if skip_own:
                    np.fill_diagonal(log_weights[first:], -np.inf)
                sums = near.anomalies @ _weights(log_weights).astype(near.anomalies.dtype, copy=False)
                result[near.values, block] += near.share * sums[:-1] / sums[-1]
        return result.T.copy() * self._scale + self._mean

    def _log_weights(self, observed: np.ndarray) -> Iterator[tuple[_Neighbourhood, np.ndarray]]:
        """(members, rows) for each neighbourhood, up to a constant in each column."""
        problem = self._problem
        if self._white is None:
            terms = problem.noise.log_density(observed - problem.predicted[:, None])
            yield from ((near, terms[..., near.sites] @ near.taper) for near in self._neighbourhoods())
            return
        # −|y − h|²/2 is y·h − |h|²/2 but for a constant: one matrix product. Large terms would cancel.
        white = problem.noise.whiten(observed - self._centre - problem.noise.mean)
        small = problem.neighbours is not None and max(np.abs(white).max(), np.abs(self._white).max()) < 30
        right = np.vstack([white.T, np.ones(len(white))]).astype(np.float32 if small else float)
        for near in self._neighbourhoods():
            predicted = self._white[:, near.sites]
            left = np.empty((len(predicted), len(near.sites) + 1), right.dtype)
            left[:, :-1], left[:, -1] = predicted * near.taper, np.square(predicted) @ (-0.5 * near.taper)
            yield near, left @ right[np.append(near.sites, -1)]


@kernel()
def _weights(log_weights: np.ndarray) -> np.ndarray:
    """exp of each column less its maximum, in single precision, which is ample for weights.

    The exponential is spelt out, as 2^n times a short series, because a call to it cannot be vectorised.
    """
    members, rows = log_weights.shape
    top, weights = log_weights[0].copy(), np.empty((members, rows), np.float32)
    for member in range(members):
        for row in range(rows):
            top[row] = log_weights[member, row] if log_weights[member, row] > top[row] else top[row]
    for member in range(members):
        for row in range(rows):
            x = np.float32(log_weights[member, row] - top[row])
            x = x if x > np.float32(-60) else np.float32(-60)
            power = np.floor(x * np.float32(1 / np.log(2)) + np.float32(0.5))
            rest, series = x - power * np.float32(np.log(2)), np.float32(1 / 720)
            for coefficient in (1 / 120, 1 / 24, 1 / 6, 1 / 2, 1.0, 1.0):
                series = series * rest + np.float32(coefficient)
            weights[member, row] = series * np.int32((np.int32(power) + np.int32(127)) << np.int32(23)).view(np.float32)
    return weights
