"""What a filter is given, what it returns, and the base class of all filters."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from xda.filters.inflation import AdaptiveInflation
from xda.filters.noise import Noise
from xda.geometry.neighbours import Neighbours
from xda.geometry.taper import GaspariCohn
from xda.support.checks import check_number, check_positive
from xda.support.settings import Settings


@dataclass(frozen=True)
class Tile:
    """State values that lie together. The name and full size do not depend on how the state is chunked."""

    values: np.ndarray
    name: tuple[int, ...]
    full_size: int


@dataclass(slots=True)
class Problem:
    """One update as plain arrays, without the observed values. A filter must not change them.

    Attributes
    ----------
    state : ndarray (members, values)
        The prior. Masked cells are zero.
    predicted : ndarray (members, observations)
        What each member predicts, without noise. Missing observations are left out.
    noise : Noise
        The errors: ``variance``, ``covariance``, ``sample(rng, count)``, ``log_density(errors)``.
    neighbours : Neighbours or None
        With a localization: taper weights as SciPy sparse arrays, ``state`` (values, observations) and
        ``observations`` (square).
    present : ndarray of bool
        Which of this time's observations are in use.

    Examples
    --------
    See `Filter`.
    """

    state: np.ndarray
    predicted: np.ndarray
    noise: Noise
    neighbours: Neighbours | None
    present: np.ndarray
    _tiles: Sequence[Tile] = ()


@dataclass(slots=True)
class Analysis:
    """A filter's result: a new ensemble, and diagnostics that are one number or one number per state value."""

    state: np.ndarray
    diagnostics: dict[str, np.ndarray | float] = field(default_factory=dict)


@dataclass(frozen=True, kw_only=True, repr=False)
class Filter(Settings, ABC):
    """Base of all filters. Subclass it and write `analyse` to add your own.

    A subclass with settings of its own needs ``@dataclass(frozen=True, kw_only=True, repr=False)``.

    Parameters
    ----------
    localization : GaspariCohn, optional
        Limits each observation's influence by distance.
    inflation : float or AdaptiveInflation, default 1
        Multiplies the analysis anomalies, wherever the update changed the state.
    relaxation : float, default 0
        Moves the analysis spread this fraction of the way back to the prior spread.
    rotate : bool, default False
        Mix the updated members by a random rotation. It keeps their mean and covariance and makes them
        Gaussian again, which removes the outliers that square-root filters and repeated forecasts grow.

    Examples
    --------
    >>> class BestHalf(xda.Filter):
    ...     def analyse(self, problem, observed, rng):
    ...         fit = problem.noise.log_density(observed - problem.predicted).sum(axis=1)
    ...         return problem.state[np.argsort(-fit)[np.arange(len(fit)) // 2]]
    >>> ensemble = xr.DataArray([0.0, 1.0, 2.0, 3.0], dims="member")
    >>> ensemble.da.update(xr.DataArray(2.9), BestHalf(), error_std=1).values
    array([3., 3., 2., 2.])
    """

    localization: GaspariCohn | None = None
    inflation: float | AdaptiveInflation = 1.0
    relaxation: float = 0.0
    rotate: bool = False

    # The diagnostics that `analyse` returns: numbers, and arrays with one entry per state value.
    _scalar_diagnostics: ClassVar[tuple[str, ...]] = ()
    _state_diagnostics: ClassVar[tuple[str, ...]] = ()

    def __post_init__(self) -> None:
        if not isinstance(self.localization, GaspariCohn | None):
            raise TypeError(
                f"localization must be a taper or None, but found {self.localization!r}. "
                "Pass localization=xda.GaspariCohn(half_width=...)."
            )
        if not isinstance(self.inflation, AdaptiveInflation):
            check_positive("inflation", self.inflation)
        check_number("relaxation", self.relaxation, most=1)

    @property
    def _scope(self) -> str:
        """The least part of the state that can be analysed alone: a "value", a "tile" or the whole "state"."""
        return "state"

    def _check(self, members: int, values: int, observations: int) -> None:  # noqa: B027
        """Refuse a problem that is too large or too small, before any work."""

    @abstractmethod
    def analyse(self, problem: Problem, observed: np.ndarray, rng: np.random.Generator) -> np.ndarray | Analysis:
        """The analysis ensemble (members, values), not yet rotated or inflated. Draw from `rng` only."""
