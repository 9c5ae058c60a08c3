"""The stochastic ensemble Kalman filter: the linear estimate of the conditional mean."""

from dataclasses import dataclass

import numpy as np

from xda.filters.base import Problem
from xda.filters.conditional_mean import ConditionalMeanFilter, MeanMap
from xda.filters.linear_maps import linear_map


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
