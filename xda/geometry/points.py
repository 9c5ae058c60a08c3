"""Positions on a line, a torus or the sphere, and the search for pairs that lie close together."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from xda.support.cache import digest

EARTH_RADIUS_KM = 6371.0
Pairs = tuple[np.ndarray, np.ndarray, np.ndarray]


@dataclass(frozen=True)
class Space:
    """The horizontal axes. On the sphere they are latitude and longitude, in degrees."""

    names: tuple[str, ...]
    periods: tuple[float, ...]  # 0 where an axis does not wrap
    sphere: bool = False


@dataclass(frozen=True, eq=False)
class Points:
    """Positions in a space. NaN means that a point has no place on that axis, which then does not count."""

    space: Space
    horizontal: np.ndarray  # (points, axes)
    vertical: np.ndarray  # (points,)

    def __len__(self) -> int:
        return len(self.horizontal)

    def __getitem__(self, index: np.ndarray | slice) -> "Points":
        return replace(self, horizontal=self.horizontal[index], vertical=self.vertical[index])

    @cached_property
    def key(self) -> tuple[Space, str]:
        return self.space, digest(self.horizontal, self.vertical)

    def columns(self, index: np.ndarray) -> dict[str, np.ndarray]:
        return dict(zip(self.space.names, self.horizontal[index].T, strict=True))

    def groups(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The points that have the same axes: their indices, and which axes."""
        known = np.isfinite(self.horizontal)
        codes = known @ (1 << np.arange(known.shape[1]))
        for code in np.flatnonzero(np.bincount(codes)):
            index = np.flatnonzero(codes == code)
            yield index, known[index[0]]


def unit_vectors(latitude: np.ndarray, longitude: np.ndarray) -> np.ndarray:
    """Points on the unit sphere, along a new last axis."""
    latitude, longitude = np.radians(latitude), np.radians(longitude)
    ring = np.cos(latitude)
    return np.stack([ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)], axis=-1)


def wrapped(positions: np.ndarray, periods: np.ndarray) -> np.ndarray:
    """Positions from 0 to below the period, on the axes that have one."""
    positions = positions.copy()
    for axis in np.flatnonzero(periods):
        # Twice, because a tiny negative number wraps to the period itself.
        positions[:, axis] = positions[:, axis] % periods[axis] % periods[axis]
    return positions


class PairSearch:
    """Finds which of a fixed set of targets lie near other points, with k-d trees."""

    def __init__(self, targets: Points) -> None:
        self._targets = targets
        self._groups = list(targets.groups())
        self._trees: dict[tuple[int, bytes], object] = {}

    def within(self, points: Points, radius: float) -> Pairs:
        """Index of the point, index of the target and their distance, for all pairs within `radius`."""
        found = [(np.empty(0, np.intp), np.empty(0, np.intp), np.empty(0))]
        for rows, point_axes in points.groups():
            for group, (columns, target_axes) in enumerate(self._groups):
                axes = point_axes & target_axes
                if axes.any():
                    key = (group, axes.tobytes())
                    if key not in self._trees:
                        self._trees[key] = _tree(self._targets[columns], axes)
                    row, column, distance = _search(points[rows], self._trees[key], axes, radius)
                    found.append((rows[row], columns[column], distance))
                else:
                    found.append(all_pairs(rows, columns))
        row, column, distance = (np.concatenate(part) for part in zip(*found, strict=True))
        return row, column, distance


def all_pairs(rows: np.ndarray, columns: np.ndarray) -> Pairs:
    """Every row with every column, at distance zero."""
    return np.repeat(rows, len(columns)), np.tile(columns, len(rows)), np.zeros(len(rows) * len(columns))


def _tree(points: Points, axes: np.ndarray) -> object:
    from scipy.spatial import KDTree

    positions, periods = points.horizontal[:, axes], np.array(points.space.periods, float)[axes]
    if points.space.sphere and axes.all():
        return KDTree(unit_vectors(*positions.T), balanced_tree=False, compact_nodes=False)
    return KDTree(wrapped(positions, periods), boxsize=periods if periods.any() else None, balanced_tree=False)


def _search(points: Points, targets: object, axes: np.ndarray, radius: float) -> Pairs:
    def pairs(limit: float) -> Pairs:
        tree = _tree(points, axes)
        found = tree.sparse_distance_matrix(targets, limit * (1 + 1e-12), output_type="ndarray")  # type: ignore[attr-defined]
        return found["i"], found["j"], found["v"]

    if not points.space.sphere:
        return pairs(radius)
    angle = min(radius / EARTH_RADIUS_KM, np.pi)
    if axes.all():
        row, column, chord = pairs(2 * np.sin(angle / 2))
        return row, column, 2 * EARTH_RADIUS_KM * np.arcsin(np.minimum(chord / 2, 1))
    row, column, degrees = pairs(np.degrees(angle))
    return row, column, EARTH_RADIUS_KM * np.radians(degrees)
