"""Titles and axis labels, from attributes."""

from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

# Users' names are plain text: two dollar signs must not start a formula.
PLAIN: dict[str, Any] = {"parse_math": False}


def name_of(data: xr.DataArray) -> str:
    name = data.attrs.get("long_name") or str(data.attrs.get("standard_name", "")).replace("_", " ") or data.name
    return "" if name is None else str(name)


def with_units(text: str, data: xr.DataArray) -> str:
    units = str(data.attrs.get("units", ""))
    return text if units in ("", "1") else f"{text} [{units}]"


def label_of(data: xr.DataArray) -> str:
    return with_units(name_of(data) or "value", data)


def value_text(value: Any) -> str:
    """One label, short enough for a title."""
    value = np.asarray(value)[()]
    if isinstance(value, np.datetime64 | np.timedelta64):
        value = pd.Timestamp(value) if isinstance(value, np.datetime64) else pd.Timedelta(value)
    return f"{value:.6g}" if isinstance(value, float | np.floating) else str(value).removesuffix(" 00:00:00")


def title(subject: str, data: xr.DataArray, fixed: Iterable[Hashable]) -> str:
    """The subject, and the labels at which the dimensions that are not drawn are held."""
    place = ", ".join(f"{name} = {value_text(data[name].values.flat[0])}" for name in fixed)
    return f"{subject}\n{place}" if place else subject
