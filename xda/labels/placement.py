"""Places observations in the state, by label or by interpolation."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from xda.geometry.interpolation import Stencil, along_axis, among_points
from xda.geometry.points import unit_vectors
from xda.labels.layout import Field, Layout
from xda.labels.names import period, role
from xda.labels.observations import Observed
from xda.support.cache import Cache, digest

_triangulations = Cache(budget=8)


def observed_field(layout: Layout, variable: Observed, alone: bool) -> Field:
    """The field that an observed variable refers to. If there is one of each, names do not matter."""
    for key in (lambda name: name, lambda name: str(name).lower()):
        found = [field for field in layout.fields if key(field.name) == key(variable.name)]
        if len(found) == 1:
            return found[0]
    if alone and len(layout.fields) == 1 and (layout.names is None or variable.name is None):
        return layout.fields[0]
    raise ValueError(
        f"Observed variables must be named like the ensemble's {[field.name for field in layout.fields]}, but found "
        f"{variable.name!r}. Rename it, leave it out, or pass operator= to say how it follows from the state."
    )


def degrees(values: np.ndarray, coordinate: xr.Variable) -> np.ndarray:
    """Latitudes or longitudes in degrees; some unstructured meshes store radians."""
    return np.degrees(values) if str(coordinate.attrs.get("units", "")).startswith("rad") else values


def place(layout: Layout, field: Field, variable: Observed) -> Stencil:
    """The state's cells and weights for each point of an observed variable."""
    coordinates = layout.coordinates(field)
    matches = {name: found for name, item in coordinates.items() if (found := variable.counterpart(name, item))}
    strides = {dim: int(np.prod(field.shape[axis + 1 :])) for axis, dim in enumerate(field.dims)}
    stencil = Stencil(np.full((variable.points, 1), field.start), np.ones((variable.points, 1)))
    pending = list(field.dims)

    def add(dims: tuple[Hashable, ...], part: Stencil) -> None:
        nonlocal stencil
        indices = np.unravel_index(part.cells, [field.shape[field.dims.index(dim)] for dim in dims])
        stencil *= Stencil(sum(strides[dim] * index for dim, index in zip(dims, indices, strict=True)), part.weights)  # type: ignore[arg-type]
        for dim in dims:
            pending.remove(dim)

    for dim in field.dims:
        if dim in matches:
            own, values = matches[dim]
            add((dim,), _on_labels(dim, coordinates[dim], values, exact=own in variable.data.dims))
    while (names := _scattered_pair(coordinates, matches, pending)) is not None:
        dims = tuple(dict.fromkeys(dim for name in names for dim in coordinates[name].dims))
        add(dims, _among(names, coordinates, matches, dims))
    for dim in list(pending):
        size = field.shape[field.dims.index(dim)]
        if name := next((name for name in matches if coordinates[name].dims == (dim,)), None):
            add((dim,), _on_labels(name, coordinates[name], matches[name][1], exact=False))
        elif dim not in coordinates and dim in variable.coords and variable.coords[dim].dtype.kind in "iu":
            # As in xarray's sel, a dimension without labels is numbered from 0.
            add((dim,), along_axis(np.arange(size), variable.per_point(variable.coords[dim]), exact=True))
        elif size == 1 or (
            dim not in coordinates and dim not in variable.coords and variable.data.sizes.get(dim) == size
        ):
            # Neither side has labels, and all is observed: position is the only meaning there is.
            positions = variable.per_point(xr.Variable(dim, np.arange(size)) if size > 1 else xr.Variable((), 0))
            add((dim,), Stencil(positions[:, None], np.ones((variable.points, 1))))
        else:
            raise ValueError(
                f"Cannot place {variable.title} along {dim!r} of {field.title}: the state has the coordinates "
                f"{list(coordinates)} and the observations {list(variable.coords)}. Give both a coordinate for "
                f"{dim!r} with assign_coords, or pass operator=."
            )
    return stencil


def _on_labels(name: Hashable, coordinate: xr.Variable, values: np.ndarray, exact: bool) -> Stencil:
    labels = pd.Index(coordinate.values)
    if not labels.is_unique:
        raise ValueError(
            f"The state's labels along {name!r} must be unique, but {labels[labels.duplicated()][0]} repeats."
        )
    if coordinate.dtype.kind in "fiu" and values.dtype.kind in "fiu":
        return along_axis(coordinate.values, values, period(name, coordinate), exact)
    positions = labels.get_indexer(pd.Index(values))[:, None]
    return Stencil(np.maximum(positions, 0), (positions >= 0).astype(float))


def _scattered_pair(coordinates: dict, matches: dict, pending: list[Hashable]) -> tuple[Hashable, Hashable] | None:
    """Two coordinates that together locate a point on a curvilinear or unstructured grid."""
    usable = {
        name: role(name, item)
        for name, item in coordinates.items()
        if name in matches and item.dtype.kind in "fiu" and set(item.dims) <= set(pending)
    }
    latitudes, longitudes = (
        [name for name, found in usable.items() if found == wanted] for wanted in ("latitude", "longitude")
    )
    plane = [name for name, found in usable.items() if found is None]
    named = [name for name in plane if str(name).lower() in ("x", "y") or "axis" in coordinates[name].attrs]
    for pair in (latitudes[:1] + longitudes[:1], named, plane):
        if len(pair) == 2 and set(coordinates[pair[0]].dims) & set(coordinates[pair[1]].dims):
            return pair[0], pair[1]
    return None


def _among(names: tuple[Hashable, Hashable], coordinates: dict, matches: dict, dims: tuple[Hashable, ...]) -> Stencil:
    sizes = {dim: coordinates[name].sizes[dim] for dim in dims for name in names if dim in coordinates[name].dims}
    nodes, points = (
        np.stack([degrees(np.ravel(values(name)).astype(float), coordinates[name]) for name in names], axis=1)
        for values in (lambda name: coordinates[name].set_dims(sizes).values, lambda name: matches[name][1])
    )
    sphere = role(names[0], coordinates[names[0]]) == "latitude"
    periods = np.array([period(name, coordinates[name]) for name in names])

    def triangulate() -> Stencil:
        return (
            among_points(unit_vectors(*nodes.T), unit_vectors(*points.T))
            if sphere
            else among_points(nodes, points, periods)
        )

    return _triangulations.get((sphere, digest(nodes, points, periods)), triangulate)
