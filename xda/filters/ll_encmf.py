"""The likelihood-based conditional mean filter."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from xda.filters.base import Problem, centre
from xda.filters.conditional_mean import ConditionalMeanFilter, MeanMap
from xda.filters.noise import GaussianNoise

_WEIGHTS_PER_BLOCK = 100_000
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
        Keep each member out of the estimate at its own observation. The spread then stays honest
        with few members, and little or no inflation is needed. See `Filter` for the other options.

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
        self._mean, self._anomalies = centre(problem.state)
        self._centre, predicted = centre(problem.predicted)
        self._white = problem.noise.whiten(predicted) if isinstance(problem.noise, GaussianNoise) else None

    def __call__(self, observed: np.ndarray) -> np.ndarray:
        return self._evaluate(observed, skip_own=False)

    def at_members(self, perturbed: np.ndarray) -> np.ndarray:
        return self._evaluate(perturbed, skip_own=self._leave_one_out)

    def _neighbourhoods(
        self,
    ) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray | slice, np.ndarray | float]]:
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
        problem, members = self._problem, len(self._anomalies)
        result = np.zeros((len(observed), len(self._mean)))
        rows = max(1, _WEIGHTS_PER_BLOCK // members)
        if self._white is None:
            rows = max(1, min(rows, 20 * rows // len(self._centre)))
        neighbourhoods = list(self._neighbourhoods())
        for first in range(0, len(observed), rows):
            block = observed[first : first + rows]
            if self._white is None:
                terms = problem.noise.log_density(block[:, None] - problem.predicted)
            else:
                # −|y − h|²/2 is y·h − |h|²/2 but for a constant: one matrix product.
                white = problem.noise.whiten(block - self._centre - problem.noise.mean)
            for sites, taper, values, share in neighbourhoods:
                if self._white is None:
                    log_weights = terms[..., sites] @ taper
                else:
                    near = self._white[:, sites]
                    right = np.vstack([(near * taper).T, -0.5 * np.square(near) @ taper])
                    log_weights = np.column_stack([white[:, sites], np.ones(len(block))]) @ right
                if skip_own:
                    np.fill_diagonal(log_weights[:, first:], -np.inf)
                log_weights -= log_weights.max(1, keepdims=True)
                weights = np.exp(np.maximum(log_weights, -80.0, out=log_weights), out=log_weights)
                estimate = weights @ self._anomalies[:, values] / weights.sum(1, keepdims=True)
                result[first : first + rows, values] += share * estimate
        return result + self._mean
