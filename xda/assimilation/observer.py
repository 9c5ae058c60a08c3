"""One run's observations, row by row: what the state predicts for them, and which of them count."""

from dataclasses import dataclass

import numpy as np

from xda.assimilation.plan import Plan
from xda.filters.noise import GaussianNoise, Noise
from xda.geometry.interpolation import interpolate
from xda.geometry.neighbours import Neighbours
from xda.labels.layout import Index
from xda.labels.operators import Interpolation
from xda.labels.parts import Part


@dataclass(slots=True)
class Selection:
    """The observations in use at one time. It serves every time with the same sensors and errors."""

    present: np.ndarray
    used: np.ndarray | None  # None if all are
    noise: Noise
    neighbours: Neighbours | None

    def of(self, values: np.ndarray) -> np.ndarray:
        return values if self.used is None else values.take(self.used, axis=-1)


class Observer:
    """`sample` is the state, its `columns` that the observations touch, or an operator's result."""

    def __init__(
        self,
        plan: Plan,
        index: Index,
        part: Part,
        sample: np.ndarray,
        columns: np.ndarray | None = None,
        report: bool = True,
    ) -> None:
        self._plan, self._fixed = plan, len(plan.points) == 1
        if isinstance(plan.operator, Interpolation):
            stencil = plan.operator.masked(np.isfinite(sample[0]), columns)
            placed = stencil.weights.sum(1) > 0
            self._cells, self._weights = (
                stencil.cells,
                stencil.weights if stencil.cells.shape[1] > 1 else None,
            )
        else:
            placed = np.isfinite(sample).any(0)[plan.table.sensor_of_point]
            self._cells, self._weights = plan.table.sensor_of_point[:, None], None
        self.values, self.variances = plan.read(index, placed, report)
        self.biases = 0.0 if plan.noise is None else plan.noise.mean[plan.table.sensor_of_point[plan.points]]
        self._columns = self._cells[plan.points, 0]
        self.sees_all = self._weights is None and np.array_equal(self._columns, [np.arange(sample.shape[1])])
        self._state_points = None if plan.positions is None else plan.positions.of_part(part)
        self._selections: dict[bytes, Selection | None] = {}
        self._neighbours: Neighbours | None = None

    def predict(self, sample: np.ndarray, row: int) -> np.ndarray:
        """(members, slots), without noise."""
        row = 0 if self._fixed else row
        if self.sees_all:
            return sample
        if self._weights is None:
            return sample.take(self._columns[row], axis=1)
        points = self._plan.points[row]
        return interpolate(sample, self._cells[points], self._weights[points])

    def select(self, row: int, rejected: np.ndarray | None = None) -> Selection | None:
        """The observations to use at this row, or None if there are none."""
        variances, places = self.variances[row], 0 if self._fixed else row
        if rejected is not None or self._plan.noise is not None:
            variances = np.where(np.isnan(self.values[row]) | (rejected is not None and rejected), np.nan, variances)
        key = variances.tobytes() if self._fixed else variances.tobytes() + self._plan.points[places].tobytes()
        if key not in self._selections:
            if len(self._selections) > 1:
                self._selections.clear()
            self._selections[key] = self._selection(self._plan.points[places], variances)
        return self._selections[key]

    def _selection(self, points: np.ndarray, variances: np.ndarray) -> Selection | None:
        plan, present = self._plan, np.isfinite(variances)
        used = np.flatnonzero(present)
        if not len(used):
            return None
        sensors = plan.table.sensor_of_point[points[used]]
        noise = GaussianNoise(variances[used]) if plan.noise is None else plan.noise.select(sensors)
        return Selection(present, None if present.all() else used, noise, self._near(points, used))

    def _near(self, points: np.ndarray, used: np.ndarray) -> Neighbours | None:
        taper, sites = self._plan.filter.localization, self._plan.sites
        if taper is None or sites is None or self._state_points is None:
            return None
        # A point without a position reaches everything, so only a well-placed, well-used network is searched whole.
        if not self._fixed or 2 * len(used) < len(points) or np.isnan(sites.horizontal[points]).any():
            return Neighbours(taper, self._state_points, sites[points[used]])
        if self._neighbours is None:
            self._neighbours = Neighbours(taper, self._state_points, sites[points])
        return self._neighbours.select(used)
