"""A part of the state that is analysed at once: all of it, or one spatial chunk."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from math import prod

import numpy as np

from xda.filters.base import Tile
from xda.labels.layout import Arrays, Field, Layout

_TILE_VALUES = 64


def tile_shape(field: Field) -> tuple[int, ...]:
    """The most compact box of up to 64 values. It depends on the field's shape alone, not on chunks."""
    shape = [1] * len(field.shape)
    while growing := [axis for axis, size in enumerate(field.shape) if shape[axis] < size]:
        axis = min(growing, key=shape.__getitem__)
        grown = min(2 * shape[axis], field.shape[axis])
        if prod(shape) // shape[axis] * grown > _TILE_VALUES:
            break
        shape[axis] = grown
    return tuple(shape)


@dataclass(frozen=True)
class Part:
    """A box of indices in each of some fields. Its matrix holds them one after another."""

    layout: Layout
    boxes: tuple[tuple[Field, tuple[range, ...]], ...]

    @classmethod
    def of(cls, layout: Layout, names: Mapping | None = None, ranges: Mapping[Hashable, range] | None = None) -> "Part":
        """The named fields (by default all), cut to `ranges` along the dimensions that it lists."""
        return cls(
            layout,
            tuple(
                (
                    field,
                    tuple(
                        (ranges or {}).get(dim, range(size)) for dim, size in zip(field.dims, field.shape, strict=True)
                    ),
                )
                for field in layout.fields
                if names is None or field.name in names
            ),
        )

    @cached_property
    def columns(self) -> np.ndarray:
        """Where each value lies in the whole state."""
        return np.concatenate(
            [
                field.start + np.ravel(np.ravel_multi_index(np.ix_(*box), field.shape) if box else 0)
                for field, box in self.boxes
            ]
        )

    def split(self, matrix: np.ndarray) -> Arrays:
        """Views of each box in a matrix whose last axis is this part."""
        arrays, start = {}, 0
        for field, box in self.boxes:
            shape = tuple(map(len, box))
            arrays[field.name] = matrix[..., start : start + prod(shape)].reshape(matrix.shape[:-1] + shape)
            start += prod(shape)
        return arrays

    @cached_property
    def tiles(self) -> list[Tile]:
        tiles, numbers = [], self.split(np.arange(len(self.columns)))
        for field, box in self.boxes:
            shape = tile_shape(field)
            for corner in product(*(range(0, len(side), step) for side, step in zip(box, shape, strict=True))):
                window = tuple(slice(first, first + step) for first, step in zip(corner, shape, strict=True))
                values = np.ravel(numbers[field.name][window])
                tiles.append(Tile(values, (int(self.columns[values[0]]),), prod(shape)))
        return tiles

    def find_mask(self, state: np.ndarray) -> np.ndarray | None:
        """The values that are NaN in every member, if any. Other gaps are an error."""
        suspect = np.flatnonzero(~np.isfinite(np.add.reduce(state)))
        if not len(suspect):
            return None
        broken = suspect[~np.isnan(state[:, suspect]).all(0)]
        if len(broken):
            member = np.argmin(np.isfinite(state[:, broken[0]]))
            raise ValueError(
                f"Expected each cell to be finite, or NaN in every member (a mask), but {len(broken)} are neither: "
                f"first {self.layout.describe(self.columns[broken[0]])}, which is {state[member, broken[0]]} for "
                f"{self.layout.member}={self.layout.label_at(self.layout.member, member)}. "
                "Drop that member, or mask the cell in all."
            )
        return suspect
