"""The Lorenz-63 and Lorenz-96 systems."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from xda.models.base import Coordinates, Fields, Model
from xda.models.runge_kutta import HALO, from_scratch, runge_kutta
from xda.support.checks import check_count
from xda.support.jit import kernel

_LANES63, _LANES96 = 32, 8


@kernel(inline=True)
def _lorenz63(time: float, q: np.ndarray, parameters: np.ndarray, out: np.ndarray) -> None:
    for lane in range(_LANES63):
        x, y, z = q[HALO * _LANES63 + lane], q[(HALO + 1) * _LANES63 + lane], q[(HALO + 2) * _LANES63 + lane]
        out[lane] = parameters[0, lane] * (y - x)
        out[_LANES63 + lane] = x * (parameters[1, lane] - z) - y
        out[2 * _LANES63 + lane] = x * y - parameters[2, lane] * z


@kernel(inline=True)
def _close_ring(time: float, q: np.ndarray, parameters: np.ndarray, scratch: np.ndarray) -> None:
    length = np.uint64(parameters.shape[1])  # unsigned, which spares numba's check for negative indices
    for k in range(2 * _LANES96):
        q[k] = q[length + np.uint64(k)]
    for k in range(2 * _LANES96, 3 * _LANES96):
        q[length + np.uint64(k)] = q[k]


@kernel(inline=True)
def _lorenz96(q: np.ndarray, parameters: np.ndarray, scratch: np.ndarray, k: int) -> float:
    return (q[k + 3 * _LANES96] - q[k]) * q[k + _LANES96] - q[k + 2 * _LANES96] + parameters[0, k]


@kernel()
def _advance63(state: np.ndarray, parameters: np.ndarray, start: float, step: float, steps: int) -> np.ndarray:
    return runge_kutta(_lorenz63, from_scratch, _LANES63, state, parameters, start, step, steps)


@kernel()
def _advance96(state: np.ndarray, parameters: np.ndarray, start: float, step: float, steps: int) -> np.ndarray:
    return runge_kutta(_close_ring, _lorenz96, _LANES96, state, parameters, start, step, steps)


@dataclass(frozen=True, repr=False)
class Lorenz63(Model):
    """The three-variable convection model of Lorenz (1963), along a ``state`` dimension.

    Parameters
    ----------
    sigma, rho, beta : float or DataArray
        A DataArray gives each member or run its own value.
    dt : float, default 0.01
        The Runge-Kutta step. See `Model` for the other options.

    Examples
    --------
    >>> ensemble = xr.DataArray([[1.0, 1.0, 1.0], [1.1, 1.0, 1.0]], dims=("member", "state"))
    >>> ensemble.da.forecast(xda.Lorenz63(), 0.1).values.round(2)
    array([[2.13, 4.47, 1.11],
           [2.26, 4.71, 1.15]])
    """

    sigma: Any = 10.0
    rho: Any = 28.0
    beta: Any = 8 / 3
    dt: float = field(default=0.01, kw_only=True)

    def _parameters(self) -> dict[str, Any]:
        return {"sigma": self.sigma, "rho": self.rho, "beta": self.beta}

    def _grid(self) -> Coordinates:
        return {"state": (np.arange(3), 0)}

    def _initial(self, rng: np.random.Generator, members: int) -> Fields:
        return {None: rng.standard_normal((members, 3))}

    def _advance(self, fields: Fields, parameters: np.ndarray, start: float, step: float, steps: int) -> Fields:
        return {name: _advance63(state, parameters, start, step, steps) for name, state in fields.items()}


@dataclass(frozen=True, repr=False)
class Lorenz96(Model):
    """The ring of Lorenz (1996), along a periodic ``state`` dimension.

    Parameters
    ----------
    size : int, default 40
        Number of values on the ring, at least 4.
    forcing : float or DataArray, default 8
        A DataArray gives each member or run its own value. To estimate it, put a ``forcing``
        variable in the ensemble instead.
    dt : float, default 0.01
        The Runge-Kutta step. See `Model` for the other options.

    Examples
    --------
    >>> at_rest = xr.DataArray(np.full((2, 5), 8.0), dims=("member", "state"))
    >>> at_rest.da.forecast(xda.Lorenz96(size=5), 1.0).values[0]
    array([8., 8., 8., 8., 8.])
    """

    size: int = 40
    forcing: Any = 8.0
    dt: float = field(default=0.01, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("size", self.size, least=4)

    def _parameters(self) -> dict[str, Any]:
        return {"forcing": self.forcing}

    def _grid(self) -> Coordinates:
        return {"state": (np.arange(self.size), self.size)}

    def _initial(self, rng: np.random.Generator, members: int) -> Fields:
        return {None: rng.standard_normal((members, self.size))}

    def _advance(self, fields: Fields, parameters: np.ndarray, start: float, step: float, steps: int) -> Fields:
        return {name: _advance96(state, parameters, start, step, steps) for name, state in fields.items()}
