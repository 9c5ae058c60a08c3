"""Recognises members, time and positions by CF metadata and by their common names."""

import re
from collections.abc import Hashable

import numpy as np
import xarray as xr

Labelled = xr.DataArray | xr.Dataset

MEMBER_NAMES = ("member", "realization", "number", "member_id", "ens")
VERTICAL_ROLES = ("pressure", "height", "depth", "level")
_STANDARD_NAMES = {
    "time": "time",
    "latitude": "latitude",
    "longitude": "longitude",
    "air_pressure": "pressure",
    "sea_water_pressure": "pressure",
    "height": "height",
    "altitude": "height",
    "depth": "depth",
}
_COMMON_NAMES = {
    "latitude": r"(nav_|[xtu])?lat(itude)?s?(_[a-z0-9]+)?|latcell",
    "longitude": r"(nav_|[xtu])?lon(g|gitude)?s?(_[a-z0-9]+)?|loncell",
    "pressure": r"p_?lev(el)?s?|pres(sure)?(_level)?|isobaricinhpa",
    "height": r"height|alt(itude)?",
    "depth": r"depth[tuvw]?|z_t",
    "level": r"lev(el)?s?|z|layer|model_level(_number)?",
}


def declared_role(coordinate: xr.Variable) -> str | None:
    """What CF attributes say a variable is: "time", "latitude", "longitude", a vertical role, or None."""
    attrs = coordinate.attrs
    if (found := _STANDARD_NAMES.get(str(attrs.get("standard_name")))) or attrs.get("axis") == "T":
        return found or "time"
    match = re.fullmatch(r"degrees?_?(n|north|e|east)", str(attrs.get("units", "")).lower())
    return match and ("latitude" if match[1][0] == "n" else "longitude")


def role(name: Hashable, coordinate: xr.Variable) -> str | None:
    """Which position a coordinate gives: "latitude", "longitude", one of VERTICAL_ROLES, or None."""
    if coordinate.dtype.kind not in "fiu":
        return None
    if declared := declared_role(coordinate):
        return None if declared == "time" else declared
    attrs, units = coordinate.attrs, str(coordinate.attrs.get("units", "")).lower()
    if re.search("bnds|bounds|error_std", str(name)):
        return None
    found = next((key for key, pattern in _COMMON_NAMES.items() if re.fullmatch(pattern, str(name).lower())), None)
    if found is None and (attrs.get("axis") == "Z" or "positive" in attrs):
        found = "level"
    return "pressure" if found == "level" and units in ("pa", "hpa", "mb", "mbar", "millibar", "millibars") else found


def period(name: Hashable, coordinate: xr.Variable) -> float:
    """The length after which a coordinate repeats, or 0."""
    if "period" not in coordinate.attrs:
        return 360.0 if role(name, coordinate) == "longitude" else 0.0
    value = coordinate.attrs["period"]
    if not isinstance(value, int | float | np.number) or not value > 0:
        raise ValueError(f"The period attribute of {name!r} must be a number above 0, but found {value!r}.")
    return float(value)


def member_dimension(data: Labelled, given: Hashable | None = None) -> Hashable:
    """The ensemble dimension."""
    if given is not None:
        if given not in data.dims:
            raise ValueError(f"member_dim={given!r} must be one of the ensemble's dimensions {tuple(data.dims)}.")
        return given
    if "member" in data.dims:
        return "member"
    marked = [
        item.dims[0]
        for item in data.coords.variables.values()
        if item.attrs.get("standard_name") == "realization" and item.ndim == 1
    ]
    found = list(dict.fromkeys([name for name in MEMBER_NAMES if name in data.dims] + marked))
    if len(found) != 1:
        raise ValueError(
            f"Expected one ensemble dimension, named one of {MEMBER_NAMES}, but found {found or 'none'} "
            f"among {tuple(data.dims)}. Name it with member_dim=."
        )
    return found[0]


def time_name(data: Labelled) -> Hashable:
    """The name of the time coordinate; "time" if there is none."""
    if "time" in data.dims or "time" in data.coords:
        return "time"
    for name, coordinate in data.coords.variables.items():
        marked = declared_role(coordinate) == "time"
        # Years that were renamed to members keep their time attributes.
        if (
            coordinate.ndim <= 1
            and not set(coordinate.dims) & set(MEMBER_NAMES)
            and (marked or name in ("Time", "valid_time", "time_counter"))
        ):
            return name
    return "Time" if "Time" in data.dims else "time"


def variables_of(data: Labelled) -> dict[Hashable, xr.DataArray]:
    """The data variables by name; a DataArray is its own only one."""
    return {data.name: data} if isinstance(data, xr.DataArray) else dict(data.data_vars)


def is_error(name: Hashable) -> bool:
    """Whether a name is that of the errors of all observed variables, or of one."""
    return str(name).endswith("error_std")


def with_error_coordinates(observations: Labelled) -> Labelled:
    if isinstance(observations, xr.DataArray):
        return observations
    return observations.set_coords(list(filter(is_error, observations.data_vars)))


def error_coordinate(observed: xr.DataArray) -> xr.DataArray | None:
    """The errors that an observed variable carries: its own, or else the shared ones."""
    return next(
        (observed[name] for name in (f"{observed.name}_error_std", "error_std") if name in observed.coords), None
    )


def check_labelled(name: str, value: object) -> None:
    if not isinstance(value, xr.DataArray | xr.Dataset):
        raise TypeError(
            f"{name} must be an xarray DataArray or Dataset, but found {type(value).__name__}. "
            "Wrap plain values as xr.DataArray(values, dims=..., coords=...)."
        )
