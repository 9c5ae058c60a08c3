"""The areas of grid cells, for weighted scores."""

import numpy as np
import xarray as xr

from xda.labels.names import role


def cell_areas(field: xr.DataArray) -> xr.DataArray:
    """A cell-area coordinate, or else the areas of a latitude-longitude grid. They average 1."""
    named = str(field.attrs.get("cell_measures", "")).split()
    for name, coordinate in field.coords.items():
        if coordinate.attrs.get("standard_name") == "cell_area" or name in named or "area" in str(name).lower():
            return (coordinate / coordinate.mean()).reset_coords(drop=True)
    axes = {role(dim, field[dim].variable): field[dim] for dim in field.indexes}
    if "latitude" not in axes:
        raise ValueError(
            "weights='area' needs a latitude dimension or a cell-area coordinate, but the coordinates are "
            f"{list(field.coords)}. Pass the areas themselves as weights=."
        )
    latitude = axes["latitude"].reset_coords(drop=True)
    ordered = np.sort(latitude.values.astype(float))
    padded = np.pad(ordered, 1, mode="reflect", reflect_type="odd") if len(ordered) > 1 else ordered + [-1, 0, 1]
    bands = np.diff(np.sin(np.radians(np.clip((padded[1:] + padded[:-1]) / 2, -90, 90))))
    areas = latitude.copy(data=bands[latitude.values.argsort().argsort()])
    if "longitude" in axes and axes["longitude"].size > 1:
        longitude = axes["longitude"].reset_coords(drop=True)
        order = np.argsort(longitude.values % 360)
        gaps = np.diff(longitude.values[order] % 360, append=longitude.values[order[0]] % 360 + 360.0)
        # The gap outside a regional grid is no cell's.
        gaps[gaps > 1.5 * np.sort(gaps)[-2]] = np.nan
        areas = areas * longitude.copy(data=np.nanmean([gaps, np.roll(gaps, 1)], axis=0)[order.argsort()])
    return areas / areas.mean()
