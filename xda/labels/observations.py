"""Arranges observations of any shape as a table of (times, slots), without reading their values."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
import xarray as xr

from xda.labels import times
from xda.labels.layout import Index, Layout
from xda.labels.matching import align_batch, counterpart
from xda.labels.names import Labelled, is_error, time_name, variables_of, with_error_coordinates


@dataclass(frozen=True)
class Observed:
    """One observed variable. Its points are its entries at one time, or at all times if the network moves."""

    name: Hashable
    data: xr.DataArray
    dims: tuple[Hashable, ...]  # those along which sensors differ
    point_dims: tuple[Hashable, ...]
    coords: dict[Hashable, xr.Variable]

    @property
    def sensors(self) -> int:
        return prod(self.data.sizes[dim] for dim in self.dims)

    @property
    def points(self) -> int:
        return prod(self.data.sizes[dim] for dim in self.point_dims)

    @property
    def title(self) -> str:
        return "the observations" if self.name is None else f"the observations of {self.name!r}"

    def per_point(self, coordinate: xr.Variable) -> np.ndarray:
        return np.ravel(coordinate.set_dims({dim: self.data.sizes[dim] for dim in self.point_dims}).values)

    def counterpart(self, name: Hashable, coordinate: xr.Variable) -> tuple[Hashable, np.ndarray] | None:
        """The own coordinate that matches this one of the state, and its value at each point."""
        found = counterpart(name, coordinate, self.coords)
        return found and (found[0], self.per_point(found[1]))


class Table:
    """Which observation stands in which slot at which time.

    Attributes
    ----------
    times : the sorted times of the rows, or None if the observations have no time
    series : whether they span a time axis of their own
    records : (rows, slots) index into the flattened values; -1 pads a short row
    points : (rows or 1, slots) index of each slot's place
    unmatched : the records that belong to none of the ensemble's times
    """

    def __init__(
        self, observations: Labelled, layout: Layout, window: Any, targets: np.ndarray | None, by_name: bool
    ) -> None:
        self.layout, self.time = layout, time_name(observations)
        self._batch = [dim for dim in layout.batch if dim != layout.time]
        observations = align_batch(observations, layout, "observations", self._batch)
        self.variables = [self._observed(*item) for item in self._choose(observations, by_name).items()]
        self._rows = observations.sizes.get(self.time, 1)
        self.unmatched = np.empty(0, int)
        self._arrange(observations, window, targets)

    def _choose(self, observations: Labelled, by_name: bool) -> dict[Hashable, xr.DataArray]:
        variables = variables_of(observations)
        if isinstance(observations, xr.Dataset):
            # Bounds, grid mappings and other things that pass through the ensemble are not observations.
            described = {
                item.attrs.get(key) for item in observations.variables.values() for key in ("bounds", "grid_mapping")
            }
            passive = set(self.layout.frame.data_vars) if by_name else set()
            variables = {
                name: item for name, item in variables.items()
                if name not in described | passive and item.dtype.kind in "fiu" and not is_error(name)
            }  # fmt: skip
            variables = {name: with_error_coordinates(observations)[name] for name in sorted(variables, key=str)}
        if not variables or any(item.dtype.kind not in "fiu" for item in variables.values()):
            raise ValueError("Expected observations that hold real numbers, but found none. Check what was selected.")
        return variables

    def _observed(self, name: Hashable, data: xr.DataArray) -> Observed:
        if self.layout.member in data.dims and self.layout.member != self.time:
            raise ValueError(
                f"Expected observations without the ensemble dimension {self.layout.member!r}, but they have it. "
                "Select one member to serve as the truth."
            )
        dims = tuple(dim for dim in data.dims if dim != self.time and dim not in self._batch)
        coords = {
            key: item for key, item in data.coords.variables.items()
            if key not in (self.time, self.layout.member) and not is_error(key)
            and (not item.dims or set(item.dims) & set(dims) or item.dtype.kind == "f" and self.time in item.dims)
            and not set(item.dims) & set(self._batch)
        }  # fmt: skip
        moving = any(self.time in item.dims for item in coords.values())
        return Observed(name, data, dims, (self.time, *dims) if moving else dims, coords)

    def _arrange(self, observations: Labelled, window: Any, targets: np.ndarray | None) -> None:
        records, points, stamps, first_record, first_point = [], [], [], 0, 0
        clock = observations.coords.variables.get(self.time)
        if clock is None and self.time in observations.dims:
            raise ValueError(
                "The observations have a time dimension without labels. Add them with assign_coords(time=...)."
            )
        for variable in self.variables:
            shape = (self._rows, variable.sensors)
            records.append(first_record + np.arange(prod(shape)).reshape(shape))
            points.append(first_point + np.arange(variable.points).reshape(-1 if shape[1] else 1, shape[1]))
            first_record, first_point = first_record + prod(shape), first_point + variable.points
            if clock is not None:
                stamps.append(
                    self._flatten(variable, xr.Variable(clock.dims, np.arange(clock.size).reshape(clock.shape)))
                )
        height = max(map(len, points))
        self.records = np.concatenate(records, axis=1)
        self.points = np.concatenate([np.broadcast_to(part, (height, part.shape[1])) for part in points], axis=1)
        self.times, self.series = None, self.time in observations.dims
        if clock is None or (not clock.dims and targets is None):
            return
        if not clock.size:
            raise ValueError("The observations have no times at all. Check the selection that made them.")

        self.times, rows = self._bin(times.as_times(clock.values).ravel(), window, targets)
        self.series = targets is None and (self.series or len(self.times) > 1)
        row_of = rows[np.concatenate([part.reshape(self._rows, -1) for part in stamps], axis=1)]
        self.unmatched = self.records[row_of < 0]
        if clock.dims in ((), (self.time,)) and np.bincount(rows[rows >= 0]).max(initial=0) <= 1:
            source = np.full(len(self.times), -1)
            source[rows[rows >= 0]] = np.flatnonzero(rows >= 0)
            self.records = np.where(source[:, None] < 0, -1, self.records[source])
            self.points = self.points[source] if height > 1 else self.points
            return
        matched = row_of >= 0
        order = np.argsort(row_of[matched], kind="stable")
        row = row_of[matched][order]
        slot = np.arange(len(row)) - np.searchsorted(row, row)
        records_by_row = np.full((len(self.times), slot.max(initial=0) + 1), -1)
        points_by_row = np.zeros_like(records_by_row)
        records_by_row[row, slot] = self.records[matched][order]
        points_by_row[row, slot] = np.broadcast_to(self.points, matched.shape)[matched][order]
        self.records, self.points = records_by_row, points_by_row

    def _bin(self, stamps: np.ndarray, window: Any, targets: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """The rows' times, and the row of each stamp."""
        reference = self.layout.times
        if np.isnan(times.as_numbers(stamps)).any():
            raise ValueError("Some observations have no time (NaN or NaT). Drop them, or give them one.")
        if reference is not None and (targets is not None or times.kind(stamps) == times.kind(reference)):
            stamps = times.like(stamps, reference, "the observations")
        width = 0.0 if window is None else times.span(window, stamps, "window")
        if targets is not None:
            return targets, times.nearest(stamps, targets, width / 2)
        numbers = times.as_numbers(stamps)
        if width:
            aligned = reference is not None and times.kind(stamps) == times.kind(reference)
            origin = np.ravel(reference)[:1] if aligned else times.shifted(stamps[:1], -(numbers[0] % width))  # type: ignore[arg-type]
            steps = np.ceil((numbers - times.as_numbers(origin)) / width - 0.5 - 1e-9)
            unique, rows = np.unique(steps, return_inverse=True)
            return times.shifted(origin, unique * width), rows
        _, first, rows = np.unique(numbers, return_index=True, return_inverse=True)
        return stamps[first], rows

    def _flatten(self, variable: Observed, values: xr.Variable) -> np.ndarray:
        sizes = {self.time: self._rows, **{dim: variable.data.sizes[dim] for dim in variable.dims}}
        return np.ravel(values.set_dims(sizes).values)

    @property
    def adds_time(self) -> bool:
        """Whether results have a time dimension that the ensemble lacks."""
        return self.series and self.layout.time not in self.layout.batch

    def read(self, arrays: list[xr.Variable], index: Index) -> np.ndarray:
        """One run's flattened values, from one array for each observed variable; a last NaN serves the padding."""
        chosen = {dim: index[dim] for dim in self._batch}
        parts = [
            self._flatten(variable, array.isel(chosen, missing_dims="ignore"))
            for variable, array in zip(self.variables, arrays, strict=True)
        ]
        return np.concatenate([*parts, [np.nan]], dtype=float)

    @cached_property
    def sensor_of_point(self) -> np.ndarray:
        """Each point's position among the observations of one time, in the user's order."""
        firsts = np.cumsum([0] + [variable.sensors for variable in self.variables])
        return np.concatenate(
            [
                first + np.arange(item.points) % max(item.sensors, 1)
                for first, item in zip(firsts, self.variables, strict=False)
            ]
        )

    def slot_labels(self, dim: Hashable, time: Hashable) -> dict[str, xr.Variable]:
        """The observations' own coordinates, slot by slot, under names that cannot clash with the state's."""
        names = [
            name
            for variable in self.variables
            for name, item in variable.coords.items()
            if item.dims and item.chunks is None and item.dtype.kind in "fiuUSO"
        ]
        labels = {}
        for name in dict.fromkeys(names):
            found = [item.per_point(item.coords[name]) if name in item.coords else None for item in self.variables]
            numeric = all(part is None or part.dtype.kind in "fiu" for part in found)
            parts = [
                np.full(item.points, np.nan if numeric else "") if part is None else part
                for item, part in zip(self.variables, found, strict=True)
            ]
            labels[name] = (
                np.concatenate(parts, dtype=float) if numeric else np.concatenate([_text(part) for part in parts])
            )
        if len(self.variables) > 1:
            labels["variable"] = np.repeat(
                [str(item.name) for item in self.variables], [item.points for item in self.variables]
            )
        if len(self.points) == 1:
            return {f"{dim}_{name}": xr.Variable([dim], values[self.points[0]]) for name, values in labels.items()}
        return {
            f"{dim}_{name}": xr.Variable((time, dim), np.where(self.records < 0, _blank(values), values[self.points]))
            for name, values in labels.items()
        }


def _blank(values: np.ndarray) -> Any:
    return np.nan if values.dtype.kind == "f" else ""


def _text(values: np.ndarray) -> np.ndarray:
    return np.array([item.decode(errors="replace") if isinstance(item, bytes) else str(item) for item in values], str)
