"""Matches other labelled arrays to the ensemble's, or the observations', labels and coordinates."""

from collections.abc import Hashable, Mapping
from typing import Any

import xarray as xr

from xda.labels.layout import Layout
from xda.labels.names import VERTICAL_ROLES, role
from xda.labels.units import conversion


def align_batch(data: Any, layout: Layout, what: str, dims: Any) -> Any:
    """`data` in the ensemble's order along these dimensions, by label where both have labels."""
    for dim in set(dims) & set(data.dims):
        wanted, found = layout.frame.indexes.get(dim), data.indexes.get(dim)
        size = layout.members if dim == layout.member else layout.batch[dim]
        if wanted is not None and found is not None and not wanted.equals(found):
            if len(missing := wanted.difference(found)):
                raise ValueError(f"{what} must cover every {dim} of the ensemble, but lacks {list(missing[:5])}.")
            data = data.sel({dim: wanted})
        elif data.sizes[dim] != size:
            raise ValueError(
                f"{what} must have {size} entries along {dim!r} like the ensemble, but has {data.sizes[dim]}."
            )
    return data


def conform(data: xr.DataArray, observed: xr.DataArray, what: str) -> xr.DataArray:
    """`data` with the labels of an observed variable, in their order."""
    for dim in set(data.dims) & set(observed.dims):
        wanted, found = observed.indexes.get(dim), data.indexes.get(dim)
        if wanted is not None and found is not None and not wanted.equals(found):
            if not found.is_unique or (positions := found.get_indexer(wanted)).min(initial=0) < 0:
                raise ValueError(
                    f"{what} must have each of the observations' {dim!r} labels once ({list(wanted[:4])}...), "
                    f"but has {list(found[:4])}... Give both the same labels."
                )
            data = data.isel({dim: positions})
        elif data.sizes[dim] != observed.sizes[dim]:
            raise ValueError(
                f"{what} must have {observed.sizes[dim]} entries along {dim!r} like the observations, "
                f"but has {data.sizes[dim]}."
            )
    return data


def counterpart(
    name: Hashable, coordinate: xr.Variable, observed: Mapping[Hashable, xr.Variable]
) -> tuple[Hashable, xr.Variable] | None:
    """Which of the observations' coordinates means the same as this one of the state, and that in the same units."""
    wanted, match = role(name, coordinate), name if name in observed else None
    if match is None and wanted is not None:
        roles = {key: role(key, item) for key, item in observed.items()}
        similar = [key for key, found in roles.items() if found == wanted]
        if not similar and wanted in VERTICAL_ROLES:
            similar = [key for key, found in roles.items() if found == "level"]
        match = min(similar, key=lambda key: not observed[key].dims, default=None)
    if match is None:
        return None
    own = observed[match]
    values = own.values
    if values.dtype.kind in "fiu":
        found = own.attrs.get("units", "degrees" if wanted in ("latitude", "longitude") and match != name else None)
        scale, offset = conversion(found, coordinate.attrs.get("units"), f"The observations' coordinate {match!r}")
        values = values if (scale, offset) == (1, 0) else values * float(scale) + offset
    return match, xr.Variable(own.dims, values)
