"""Predicts the observations from the state: by interpolation, or with the user's operator."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from xda.geometry.interpolation import Stencil
from xda.labels.layout import Field, Layout
from xda.labels.matching import conform
from xda.labels.names import variables_of
from xda.labels.observations import Observed, Table
from xda.labels.placement import observed_field, place
from xda.labels.units import conversion, convertible

# A station is on land when unmasked cells have less than this share of its weights.
_LEAST_WEIGHT = 0.01


class Interpolation:
    """Predicts each point from a few cells. Masked cells pass their weight to the others."""

    def __init__(self, layout: Layout, table: Table) -> None:
        self.fields: list[Field | None] = []
        stencils = []
        for variable in table.variables:
            self.fields.append(field := observed_field(layout, variable, alone=len(table.variables) == 1))
            stencils.append(place(layout, field, variable))
        width = max(stencil.cells.shape[1] for stencil in stencils)
        cells, weights = (
            np.concatenate([np.pad(part, ((0, 0), (0, width - part.shape[1]))) for part in parts])
            for parts in zip(*((stencil.cells, stencil.weights) for stencil in stencils), strict=True)
        )
        self.nearest = [stencil.nearest for stencil in stencils]
        self.stencil = Stencil(np.where(weights > 0, cells, np.concatenate(self.nearest)[:, None]), weights)

    def order(self) -> np.ndarray:
        """Sort keys that depend on where the points are, not on how they were listed; the last counts most."""
        cells, weights = self.stencil.cells, self.stencil.weights
        return np.stack([(weights * np.sqrt(cells + 1.0)).sum(1).round(4), np.concatenate(self.nearest)])

    def masked(self, valid: np.ndarray, columns: np.ndarray | None = None) -> Stencil:
        """The stencil on a state, or on some `columns` of it, whose `valid` cells are the unmasked ones."""
        cells = self.stencil.cells
        if columns is not None:
            order = np.argsort(columns, kind="stable")
            cells = order[np.searchsorted(columns[order], cells)]
        weights = self.stencil.weights * valid[cells]
        total = weights.sum(1, keepdims=True)
        placed = total >= _LEAST_WEIGHT
        weights = np.where(placed, weights / np.where(placed, total, 1), 0.0)
        return Stencil(np.where(weights > 0, cells, Stencil(cells, weights).nearest[:, None]), weights)


class UserOperator:
    """Calls the user's function on the labelled ensemble, and matches its result to the observations."""

    def __init__(self, function: Callable[[Any], Any], table: Table) -> None:
        if not callable(function):
            raise TypeError(
                f"operator must be a function of the labelled ensemble, but found {type(function).__name__}."
            )
        self._function, self._table = function, table
        self.fields: list[Field | None] = [None] * len(table.variables)
        self.nearest = [None] * len(table.variables)

    def order(self) -> np.ndarray:
        keys, first = [], 0
        for variable in self._table.variables:
            rank = xr.Variable((), 0)
            for dim in sorted(variable.dims, key=str):
                labels, size = variable.data.indexes.get(dim), variable.data.sizes[dim]
                rank = rank * size + xr.Variable(dim, np.arange(size) if labels is None else labels.argsort().argsort())
            keys.append(first + variable.per_point(rank))
            first += variable.sensors
        return np.concatenate(keys)[None]

    def __call__(self, layout: Layout, state: np.ndarray, time: Any) -> np.ndarray:
        """(members, sensors), for the layout of a single run."""
        result = self._function(layout.ensemble(state, time))
        if not isinstance(result, xr.DataArray | xr.Dataset):
            raise TypeError(
                f"operator must return a DataArray or Dataset with the dimension {layout.member!r} and those of the "
                f"observations, but returned {type(result).__name__}."
            )
        found, wanted = variables_of(result), self._table.variables
        if len(found) == len(wanted) == 1:
            found = {wanted[0].name: next(iter(found.values()))}
        if lacking := [variable.name for variable in wanted if variable.name not in found]:
            raise ValueError(f"operator must predict the observed variables {lacking}, but returned {list(found)}.")
        return np.concatenate(
            [_as_matrix(found[variable.name], variable, layout) for variable in wanted], 1, dtype=float
        )


def _as_matrix(predicted: xr.DataArray, variable: Observed, layout: Layout) -> np.ndarray:
    dims = (layout.member, *variable.dims)
    lacking = [dim for dim in dims if dim not in predicted.dims and variable.data.sizes.get(dim) != 1]
    extra = [dim for dim in predicted.dims if dim not in dims]
    if lacking or any(predicted.sizes[dim] > 1 for dim in extra) or predicted.sizes[layout.member] != layout.members:
        raise ValueError(
            f"operator must return the dimensions {dims} with all {layout.members} members, "
            f"but returned {dict(predicted.sizes)}."
        )
    # Arithmetic carries attributes along, so these units may be stale: refuse rather than convert.
    units = variable.data.attrs.get("units"), predicted.attrs.get("units")
    if convertible(*units) and conversion(*units, "") != (1, 0):
        raise ValueError(
            f"The observations have units {units[0]!r}, but the operator's result has {units[1]!r}. "
            "Convert inside the operator, and set its units attribute."
        )
    values = conform(predicted.squeeze(extra), variable.data, "The operator's result").variable
    return values.set_dims({dim: values.sizes.get(dim, 1) for dim in dims}).values.reshape(layout.members, -1)
