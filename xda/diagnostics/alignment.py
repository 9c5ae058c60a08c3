"""Pairs an ensemble with the truth, by label."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from xda.geometry.interpolation import along_axis
from xda.labels import times
from xda.labels.names import Labelled, check_labelled, member_dimension, period, role, time_name, variables_of
from xda.labels.units import conversion


def sample_dimension(ensemble: Labelled, member_dim: Hashable | None) -> Hashable:
    """The members' dimension, or "moment" if only the mean and spread were kept."""
    return "moment" if "moment" in ensemble.dims else member_dimension(ensemble, member_dim)


def mean_and_spread(ensemble: xr.DataArray, dim: Hashable) -> tuple[xr.DataArray, xr.DataArray]:
    if dim == "moment":
        return ensemble.sel(moment="mean", drop=True), ensemble.sel(moment="spread", drop=True)
    return ensemble.mean([dim], skipna=False), ensemble.std([dim], ddof=1, skipna=False)


def pair(ensemble: Labelled, truth: Labelled, dim: Hashable) -> dict[Hashable, tuple[xr.DataArray, xr.DataArray]]:
    """For each variable that both have, the two on the labels that they share, in the ensemble's units."""
    check_labelled("truth", truth)
    ours = {name: item for name, item in variables_of(ensemble).items() if dim in item.dims}
    theirs = variables_of(truth)
    if len(ours) == len(theirs) == 1:
        theirs = dict(zip(ours, theirs.values(), strict=True))
    if not (names := [name for name in ours if name in theirs]):
        raise ValueError(f"truth must have some of the ensemble's variables {list(ours)}, but has {list(theirs)}.")
    return {name: _overlap(ours[name], theirs[name], dim) for name in names}


def _overlap(ensemble: xr.DataArray, truth: xr.DataArray, member: Hashable) -> tuple[xr.DataArray, xr.DataArray]:
    time, own_time = time_name(ensemble), time_name(truth)
    if own_time != time and own_time in truth.coords:
        truth = truth.rename({own_time: time})
    for dim in set(truth.dims) - set(ensemble.dims):
        wanted = dim in truth.indexes and role(dim, truth[dim].variable)
        alias = [name for name in ensemble.indexes if wanted and role(name, ensemble[name].variable) == wanted]
        truth = truth.rename({dim: alias[0]}) if alias else truth
    # One time on one side is looked up among the times of the other.
    if (
        time != member
        and time in ensemble.coords
        and time in truth.coords
        and (time in ensemble.dims) != (time in truth.dims)
    ):
        ensemble, truth = (item if item[time].dims else item.expand_dims(time) for item in (ensemble, truth))
    extra = set(truth.dims) - set(ensemble.dims) - {time, "run"}
    if extra or member in truth.dims:
        raise ValueError(f"truth may have the ensemble's dimensions but for {member!r}, yet it has {truth.dims}.")
    for dim in set(truth.dims) & set(ensemble.dims):
        if dim not in ensemble.indexes or dim not in truth.indexes:
            if ensemble.sizes[dim] != truth.sizes[dim]:
                raise ValueError(f"The ensemble and truth differ in size along {dim!r}: give both labels to match by.")
        elif not ensemble.indexes[dim].equals(truth.indexes[dim]):
            found = _find(ensemble[dim], truth[dim], dim == time)
            if (found < 0).all():
                ours, theirs = ensemble[dim].values, truth[dim].values
                raise ValueError(
                    f"The ensemble ({ours[0]} to {ours[-1]}) and the truth ({theirs[0]} to {theirs[-1]}) "
                    f"have no overlap in {dim!r}. Score against a truth that shares some of its labels."
                )
            ensemble, truth = (
                ensemble.isel({dim: np.flatnonzero(found >= 0)}),
                truth.isel({dim: found[found >= 0]}),
            )
    scale, offset = conversion(truth.attrs.get("units"), ensemble.attrs.get("units"), "truth")
    shared = {dim: ensemble[dim].variable for dim in truth.dims if dim in ensemble.indexes}
    kept = {dim: truth[dim].variable for dim in truth.indexes if dim not in ensemble.dims}
    return ensemble, xr.DataArray(truth.variable.astype(float) * scale + offset, {**kept, **shared})


def _find(labels: xr.DataArray, among: xr.DataArray, is_time: bool) -> Any:
    if is_time:
        ours = times.as_times(labels.values)
        return times.nearest(ours, times.like(times.as_times(among.values), ours, "truth"))
    if labels.dtype.kind not in "fiu":
        return among.to_index().get_indexer(labels.to_index())
    stencil = along_axis(among.values, labels.values, period(labels.name, labels.variable), exact=True)
    return np.where(stencil.weights.any(1), stencil.nearest, -1)
