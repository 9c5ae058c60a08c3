"""Binds a model to a labelled ensemble, so that it advances the (members, values) matrix."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xda.labels import times
from xda.labels.layout import Field, Index, Layout, join
from xda.labels.observations import align_batch
from xda.models.base import Model
from xda.support.streams import Streams


class ModelError(RuntimeError):
    """The model raised an error or left the finite numbers.

    Attributes
    ----------
    time, member
        The labels of the time it was heading for, and of the first member that failed.
    run : Run or None
        From `assimilate`: the cycles that finished.

    Examples
    --------
    >>> ensemble = xr.DataArray([1.0, 1e100], dims="member")
    >>> try:
    ...     ensemble.da.forecast(lambda x, lead: x * x, 1)
    ... except xda.ModelError as error:
    ...     print(error.time, error.member)
    1 1
    """

    time: Any = None
    member: Any = None
    run: Any = None


@dataclass(slots=True)
class Leg:
    """From one time to the next: as labels, as numbers, and the name of its random stream."""

    start: Any
    end: Any
    origin: float
    length: float
    name: str


def legs(start: np.ndarray, ends: np.ndarray) -> list[Leg]:
    """The legs from `start` through each of the ascending `ends`."""
    labels = [start[()], *ends]
    numbers = np.concatenate([times.as_numbers(start[None]), times.as_numbers(ends)])
    lengths = np.diff(numbers)
    lengths[np.abs(lengths) <= times.tolerance(ends)] = 0
    return list(map(Leg, labels, labels[1:], numbers.tolist(), lengths.tolist(), times.stream_names(ends)))


def parameter_arrays(model: Any) -> list[Any]:
    return list(model._parameters().values()) if isinstance(model, Model) else []


class Dynamics:
    """A model for one layout: which fields it moves, in which order of axes, with which parameters."""

    def __init__(self, model: Any, layout: Layout, start: np.ndarray) -> None:
        self.model, self.layout, self.unit = model, layout, 1.0
        if not isinstance(model, Model):
            if not callable(model) or isinstance(model, type) or hasattr(model, "layers"):
                raise TypeError(
                    "model must be an xda model such as xda.Lorenz96() or xda.KerasModel(...), or a function "
                    f"(ensemble, lead) on xarray objects, but found {model!r}."
                )
            return
        if times.kind(start) != "numbers":
            if model.time_unit is None:
                raise ValueError(
                    f"The times are {times.kind(start)}, so the model must say how long its unit of time is: "
                    f"pass, for example, {type(model).__name__}(..., time_unit='1s')."
                )
            self.unit = pd.Timedelta(model.time_unit).total_seconds()
        by_name = {field.name: field for field in layout.fields}
        names = model.variables or [name for name in by_name if layout.names is None or name not in model._parameters()]
        noisy: Mapping = (
            model.noise_std if isinstance(model.noise_std, Mapping) else dict.fromkeys(names, model.noise_std)
        )
        if unknown := [name for name in dict.fromkeys([*names, *noisy]) if name not in by_name]:
            raise ValueError(f"The model names the variables {unknown}, but the ensemble has {list(by_name)}.")
        model._check_fields(list(names))
        self.moved = [(by_name[name], self._axes(by_name[name])) for name in names]
        self.parameters = [self._parameter(name, value, by_name) for name, value in model._parameters().items()]
        self.noise = np.zeros(layout.size)
        for field in layout.fields:
            self.noise[field.columns] = noisy.get(field.name, 0)

    def _axes(self, field: Field) -> tuple[Hashable, ...]:
        grid = self.model._grid()
        if grid is None:
            return tuple(dim for dim in field.user_dims if dim in field.dims)
        wanted = {dim: len(labels) for dim, (labels, _) in grid.items()}
        found = dict(zip(field.dims, field.shape, strict=True))
        if found != wanted:
            raise ValueError(
                f"{self.model!r} needs the state dimensions {wanted}, but {field.title} has {found}. "
                "Rename them, change the model's size, or list independent dimensions in batch_dims=."
            )
        return tuple(wanted)

    def _parameter(self, name: str, value: Any, fields: dict[Hashable, Field]) -> int | xr.Variable:
        """The column of the state that holds it, or its values."""
        layout = self.layout
        if layout.names is not None and name in fields:
            if fields[name].size != 1:
                raise ValueError(
                    f"The parameter {name!r} must be one number a member, but has dimensions {fields[name].dims}."
                )
            return fields[name].start
        if name in layout.frame.data_vars:
            value = layout.frame[name]
        if not isinstance(value, xr.DataArray):
            value = xr.DataArray(np.asarray(value, float), dims=[layout.member, "..."][: np.ndim(value)])
        if not set(value.dims) <= {layout.member, *layout.batch}:
            raise ValueError(
                f"The parameter {name!r} may vary along {[layout.member, *layout.batch]}, but has {value.dims}."
            )
        return align_batch(value, layout, f"The parameter {name!r}", value.dims).variable


class Stepper:
    """Advances some members of one run."""

    def __init__(self, dynamics: Dynamics, index: Index, members: range, seed: int, mask: np.ndarray | None) -> None:
        self._dynamics, self._index, self._members, self._mask = dynamics, index, members, mask
        layout, self._model, self._seed = dynamics.layout, dynamics.model, seed
        if not isinstance(self._model, Model):
            self._layout = layout.single(index, members)
            return
        self._streams = Streams(seed, layout.run_name(index)) if dynamics.noise.any() else None
        self._values = np.zeros((len(members), len(dynamics.parameters)))
        self._estimated = [(k, column) for k, column in enumerate(dynamics.parameters) if isinstance(column, int)]
        for k, value in enumerate(dynamics.parameters):
            if isinstance(value, xr.Variable):
                chosen = {**index, layout.member: slice(members.start, members.stop)}
                self._values[:, k] = (value.isel(chosen, missing_dims="ignore") if value.dims else value).values
        # Where each of the model's arrays lies in the matrix. A user's model gets the user's order of labels.
        self._columns = {}
        for field, axes in dynamics.moved:
            numbers = np.arange(field.start, field.columns.stop).reshape(field.shape)
            variable = xr.Variable(field.dims, numbers) if self._model._grid() else layout.variable(field, numbers, ())
            self._columns[field.name] = variable.transpose(*axes).values
        first = next(iter(self._columns.values()))
        self._plain = first.shape == (layout.size,) and bool((np.diff(first) == 1).all())

    def __call__(self, state: np.ndarray, leg: Leg) -> np.ndarray:
        """A new matrix at the end of the leg."""
        if leg.length == 0:
            return state.copy()
        try:
            moved = self._advance(state, leg)
        except Exception as error:
            raise self._failure(leg, self._first_to_raise(state, leg), f"raised {error!r}") from error
        checked = moved
        if self._mask is not None:
            checked = np.delete(moved, self._mask, axis=1)
            moved[:, self._mask] = np.nan
        # Squares overflow before values do, and the filters take squares.
        if not np.vdot(checked, checked) < np.inf:
            member = int(np.argmin(np.abs(checked).max(1) < 1e150))
            raise self._failure(leg, member, "overflowed or gave NaN", " Try a smaller dt, less inflation, or bounds=.")
        return moved

    def _advance(self, state: np.ndarray, leg: Leg) -> np.ndarray:
        if not isinstance(self._model, Model):
            return self._advance_labelled(state, leg)
        unit = self._dynamics.unit
        start, (step, steps) = leg.origin / unit, self._model._steps(leg.length / unit)
        if self._streams is None:
            return self._take_steps(state, start, step, steps)
        for count in range(steps):
            state = self._take_steps(state, start + count * step, step, 1)
            draws = self._streams.normal_by_member(f"model|{leg.name}|{count}", self._members, state.shape[1])
            state += np.sqrt(step) * self._dynamics.noise * draws
        return state

    def _take_steps(self, state: np.ndarray, start: float, step: float, steps: int) -> np.ndarray:
        for k, column in self._estimated:
            self._values[:, k] = state[:, column]
        fields = {
            name: state if self._plain else state.take(columns, axis=1) for name, columns in self._columns.items()
        }
        results = self._model._advance(fields, self._values, start, step, steps)
        moved = None if self._plain else state.copy()
        for name, columns in self._columns.items():
            result = np.ascontiguousarray(results[name], float)
            if result.shape != fields[name].shape:
                raise ValueError(f"the result must have shape {fields[name].shape}, but has {result.shape}")
            if moved is None:
                return result if result.flags.writeable else result.copy()
            moved[:, columns] = result
        assert moved is not None
        return moved

    def _advance_labelled(self, state: np.ndarray, leg: Leg) -> np.ndarray:
        layout = self._layout
        ensemble = layout.label(
            layout.split(state.copy()), [layout.member], layout.time_coordinate(np.asarray(leg.start))
        )
        result = self._model(ensemble, leg.end - leg.start)
        if type(result) is not type(ensemble) or dict(result.sizes) != dict(ensemble.sizes):
            raise ValueError(
                f"the result must be a {type(ensemble).__name__} with sizes {dict(ensemble.sizes)}, but is a "
                f"{type(result).__name__} with {dict(getattr(result, 'sizes', {}))}; "
                "for NumPy functions use xda.StepModel"
            )
        return join(layout.strip(result.reindex_like(ensemble)))

    def _first_to_raise(self, state: np.ndarray, leg: Leg) -> int | None:
        for offset, member in enumerate(self._members):
            try:
                alone = Stepper(self._dynamics, self._index, range(member, member + 1), self._seed, self._mask)
                alone._advance(state[offset : offset + 1], leg)
            except Exception:
                return offset
        return None

    def _failure(self, leg: Leg, offset: int | None, what: str, remedy: str = "") -> ModelError:
        layout = self._dynamics.layout
        member = None if offset is None else layout.label_at(layout.member, self._members[offset])
        who = "though for no member on its own" if offset is None else f"first for {layout.member} {member}"
        run = f" in {name}" if (name := layout.run_name(self._index)) else ""
        error = ModelError(f"The model {what} between time {leg.start} and time {leg.end}{run}, {who}.{remedy}")
        error.time, error.member = leg.end, member
        return error
