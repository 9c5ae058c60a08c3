"""Observation errors: Gaussian, a SciPy distribution, or only samples."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from xda.filters.moments import add_centred
from xda.support.normal import normal
from xda.support.settings import Settings

_MOMENT_DRAWS = 20_000
_MOST_CORRELATED = 256


@dataclass(frozen=True, repr=False, eq=False)
class Gaussian(Settings):
    """Zero-mean Gaussian observation errors with a full covariance.

    Parameters
    ----------
    covariance : float, array or DataArray
        One variance, one variance for each observation, or a matrix. A plain array follows the order of
        the observations at one time; a DataArray is matched to them by label.

    Examples
    --------
    >>> noise = xda.Gaussian(covariance=[[1.0, 0.5], [0.5, 1.0]])
    """

    covariance: Any


class Noise(ABC):
    """The errors of the observations in one update.

    Attributes
    ----------
    mean, variance : ndarray
        One value for each observation.
    covariance : ndarray or None
        The full matrix, or None where errors are independent.
    """

    mean: np.ndarray
    variance: np.ndarray
    covariance: np.ndarray | None = None

    @abstractmethod
    def sample(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Draws of shape (count, observations)."""

    @abstractmethod
    def select(self, index: np.ndarray) -> Noise:
        """The errors of some of the observations."""

    @abstractmethod
    def scaled(self, factor: float) -> Noise:
        """These errors with `factor` times the variance."""

    @abstractmethod
    def log_density(self, errors: np.ndarray) -> np.ndarray:
        """Terms along the last axis that add up to the log density, less a constant."""

    def require(self, what: str, user: str) -> None:  # noqa: B027
        """Refuse if the "density" or "covariance" is not known."""

    def perturb(self, predicted: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Add draws that have exactly the errors' mean, so that they do not move the analysis mean."""
        draws = np.ascontiguousarray(self.sample(rng, len(predicted)))
        add_centred(draws, self.mean, predicted)
        return draws

    def whiten(self, errors: np.ndarray) -> np.ndarray:
        """Give centred errors unit covariance. The symmetric root keeps each at its own place."""
        scaled = errors / self.std
        return scaled if self.covariance is None else scaled @ self._correlation_roots[1]

    @cached_property
    def std(self) -> np.ndarray:
        return np.sqrt(self.variance)

    @cached_property
    def _correlation_roots(self) -> tuple[np.ndarray, np.ndarray]:
        values, vectors = np.linalg.eigh(self.covariance / np.outer(self.std, self.std))
        roots = np.sqrt(np.maximum(values, 1e-14))
        return (vectors * roots) @ vectors.T, (vectors / roots) @ vectors.T


class GaussianNoise(Noise):
    """Gaussian errors, from variances or a covariance matrix."""

    def __init__(self, spread: np.ndarray, mean: np.ndarray | None = None) -> None:
        self.variance = spread if spread.ndim == 1 else np.diag(spread).copy()
        if spread.ndim == 2 and np.count_nonzero(spread) > len(spread):
            self.covariance = spread
        self.mean = np.zeros(len(spread)) if mean is None else mean

    def sample(self, rng: np.random.Generator, count: int) -> np.ndarray:
        if self.covariance is None:
            return normal(rng, count, self.mean, self.std)
        white = rng.standard_normal((count, len(self.mean)))
        return self.mean + white @ self._correlation_roots[0] * self.std

    def select(self, index: np.ndarray) -> Noise:
        spread = self.variance[index] if self.covariance is None else self.covariance[np.ix_(index, index)]
        return GaussianNoise(spread, self.mean[index])

    def scaled(self, factor: float) -> Noise:
        return GaussianNoise(factor * (self.variance if self.covariance is None else self.covariance), self.mean)

    def log_density(self, errors: np.ndarray) -> np.ndarray:
        return -0.5 * np.square(self.whiten(errors - self.mean))


class Source:
    """A user's distribution or sampler for all `size` observations of one time."""

    def __init__(self, noise: Any, size: int) -> None:
        self.size, self._noise = size, noise
        self.logpdf: Callable[[np.ndarray], np.ndarray] | None = getattr(noise, "logpdf", None)
        self.joint = hasattr(noise, "rvs") and not hasattr(noise, "dist")
        self.covariance: np.ndarray | None = None
        self.exact = False
        univariate = not self.joint and hasattr(noise, "mean")
        if univariate:
            variance = noise.var() if hasattr(noise, "var") else noise.variance()
            if np.size(variance) not in (1, size):
                raise ValueError(f"noise has parameters for {np.size(variance)} observations, but there are {size}.")
            self.mean, self.variance = np.broadcast_to(noise.mean(), size), np.broadcast_to(variance, size)
            self.exact = bool(np.isfinite(variance).all())
        if not self.exact:
            # A fixed stream: these estimates describe the noise, and are no part of a filter's randomness.
            draws = self.draw(np.random.default_rng(0), max(200, min(_MOMENT_DRAWS, 5_000_000 // size)))
            self.mean, self.variance = draws.mean(0), draws.var(0, ddof=1)
            if univariate:  # tails too heavy for moments: use the Gaussian with the same quartiles
                low, self.mean, high = np.percentile(draws, [25, 50, 75], axis=0)
                self.variance = np.square((high - low) / 1.349)
            elif 1 < size <= _MOST_CORRELATED:
                self.covariance = np.cov(draws.T)
        if not (self.variance > 0).all():
            raise ValueError("noise must have a variance above 0 for every observation, but some draws never vary.")

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        shape = (count, self.size)
        if hasattr(self._noise, "rvs"):
            draws = np.reshape(self._noise.rvs(size=count if self.joint else shape, random_state=rng), (count, -1))
        elif hasattr(self._noise, "sample"):
            draws = self._noise.sample(shape[: 2 - np.ndim(self._noise.mean())], rng=rng)
        else:
            draws = self._noise(rng, shape)
        draws = np.asarray(draws, float)
        if draws.shape != shape or not np.isfinite(draws).all():
            raise ValueError(
                f"noise must give finite draws of shape {shape} (samples, observations), but gave shape "
                f"{draws.shape}. A sampler is called as noise(rng, shape)."
            )
        return draws


class SampledNoise(Noise):
    """Some observations of a `Source`, optionally widened about their mean."""

    def __init__(self, source: Source, index: np.ndarray, factor: float = 1.0) -> None:
        self._source, self._index, self._factor = source, index, factor
        self.mean, self.variance = source.mean[index], factor * source.variance[index]
        if source.covariance is not None:
            self.covariance = factor * source.covariance[np.ix_(index, index)]

    def sample(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return self.mean + np.sqrt(self._factor) * (self._source.draw(rng, count)[:, self._index] - self.mean)

    def select(self, index: np.ndarray) -> Noise:
        return SampledNoise(self._source, self._index[index], self._factor)

    def scaled(self, factor: float) -> Noise:
        return SampledNoise(self._source, self._index, self._factor * factor)

    def require(self, what: str, user: str) -> None:
        source = self._source
        marginal = source.joint and len(self._index) < source.size
        if not (source.exact if what == "covariance" else source.logpdf and not marginal):
            raise ValueError(
                f"{user} needs the {what} of the observation errors in use, which this noise does not give. "
                "Pass error_std, xda.Gaussian or a SciPy distribution that has one, or use the EnKF or the "
                "ML-EnCMF, which need only samples."
            )

    def log_density(self, errors: np.ndarray) -> np.ndarray:
        source = self._source
        assert source.logpdf is not None
        full = np.broadcast_to(source.mean, (*errors.shape[:-1], source.size)).copy()
        full[..., self._index] = self.mean + (errors - self.mean) / np.sqrt(self._factor)
        if source.joint:
            total = np.reshape(source.logpdf(full), (*errors.shape[:-1], 1))
            terms = np.broadcast_to(total / source.size, errors.shape)
        else:
            terms = source.logpdf(full)[..., self._index]
        # A floor keeps weights defined when a bounded density rules out every member.
        return np.maximum(terms, -1e6)
