"""The likelihood-based conditional mean filter."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from xda.filters.base import Problem, centre
from xda.filters.conditional_mean import ConditionalMeanFilter, MeanMap
from xda.filters.noise import GaussianNoise

_WEIGHTS_PER_BLOCK = 200_000
# A value blends the estimates made around nearby observations, weighted by this power of the taper.
_BLEND_POWER = 2


@dataclass(frozen=True, kw_only=True, repr=False)
class LLEnCMF(ConditionalMeanFilter):
    """The conditional mean filter with φ(y) as the likelihood-weighted mean of the members.

    It needs the density of the errors, and many members. With a localization, weights are formed around
    each observation from tapered log-likelihoods, and each state value blends the estimates near it.
    Half-widths of two to four observation spacings suit it: far less than the EnKF's.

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


class LikelihoodMap(MeanMap):
    """φ(y) = Σ w_i(y) q_i, with weights taken in log space and in blocks of rows."""

    def __init__(self, problem: Problem, leave_one_out: bool) -> None:
        self._problem, self._leave_one_out = problem, leave_one_out
        self._mean, anomalies = centre(problem.state)
        self._scale = np.abs(anomalies).max(0)
        self._scaled = anomalies / np.where(self._scale > 0, self._scale, 1)
        self._centre, predicted = centre(problem.predicted)
        self._white = problem.noise.whiten(predicted) if isinstance(problem.noise, GaussianNoise) else None
        self._neighbourhoods = list(self._find_neighbourhoods())

    def __call__(self, observed: np.ndarray) -> np.ndarray:
        return self._evaluate(observed, skip_own=False)

    def at_members(self, perturbed: np.ndarray) -> np.ndarray:
        return self._evaluate(perturbed, skip_own=self._leave_one_out)

    def _find_neighbourhoods(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray | slice, np.ndarray | float]]:
        """The observations that weigh and their taper, then the values they update and their shares."""
        neighbours = self._problem.neighbours
        if neighbours is None:
            yield np.arange(len(self._centre)), np.ones(len(self._centre)), slice(None), 1.0
            return
        near, shares = neighbours.observations, neighbours.state.power(_BLEND_POWER).tocsc()
        totals = np.bincount(shares.indices, shares.data)
        for site in np.flatnonzero(np.diff(shares.indptr)):
            around, reach = slice(*near.indptr[site : site + 2]), slice(*shares.indptr[site : site + 2])
            values = shares.indices[reach]
            yield near.indices[around], near.data[around], values, shares.data[reach] / totals[values]

    def _evaluate(self, observed: np.ndarray, skip_own: bool) -> np.ndarray:
        result = np.zeros((len(observed), len(self._mean)))
        rows = max(1, _WEIGHTS_PER_BLOCK // len(self._scaled))
        if self._white is None:
            rows = max(1, min(rows, 20 * rows // len(self._centre)))
        for first in range(0, len(observed), rows):
            block = slice(first, first + rows)
            for log_weights, (_, _, values, share) in zip(
                self._log_weights(observed[block]), self._neighbourhoods, strict=True
            ):
                if skip_own:
                    np.fill_diagonal(log_weights[first:], -np.inf)
                log_weights -= log_weights.max(0)
                # Single precision is ample for weights, and several times faster. The floor avoids slow subnormals.
                weights = log_weights.astype(np.float32, copy=False)
                np.exp(np.maximum(weights, np.float32(-60), out=weights), out=weights)
                if self._problem.neighbours is None:
                    weights = weights.astype(float)
                sums = self._scaled[:, values].T.astype(weights.dtype, copy=False) @ weights
                result[block, values] += share * (sums / weights.sum(0)).T
        return result * self._scale + self._mean

    def _log_weights(self, observed: np.ndarray) -> Iterator[np.ndarray]:
        """(members, rows) for each neighbourhood, up to a constant in each column."""
        problem = self._problem
        if self._white is None:
            terms = problem.noise.log_density(observed - problem.predicted[:, None])
            yield from (terms[..., sites] @ taper for sites, taper, _, _ in self._neighbourhoods)
            return
        # −|y − h|²/2 is y·h − |h|²/2 but for a constant: one matrix product. Large terms would cancel.
        white = problem.noise.whiten(observed - self._centre - problem.noise.mean)
        small = problem.neighbours is not None and max(np.abs(white).max(), np.abs(self._white).max()) < 30
        right = np.vstack([white.T, np.ones(len(white))]).astype(np.float32 if small else float)
        for sites, taper, _, _ in self._neighbourhoods:
            near = self._white[:, sites]
            left = np.column_stack([near * taper, -0.5 * np.square(near) @ taper])
            yield left.astype(right.dtype) @ right[[*sites, -1]]
