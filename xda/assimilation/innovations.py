"""Diagnostics in observation space, and the warnings that follow from them."""

from typing import Any

import numpy as np

from xda.assimilation.observer import Observer
from xda.assimilation.plan import Plan
from xda.support.errors import DivergenceWarning, ObservationWarning, warn

PER_OBSERVATION = ("innovation", "innovation_std", "residual", "residual_std", "rejected")
PER_TIME = ("observation_count", "innovation_ratio", "inflation")
LONG_NAMES = {
    "innovation": "observation minus forecast mean",
    "innovation_std": "expected size of the innovation",
    "residual": "observation minus analysis mean",
    "residual_std": "expected size of the residual",
    "rejected": "1 where the outlier check dropped the observation",
    "observation_count": "observations used",
    "innovation_ratio": "mean of squared innovations over their expected value",
    "inflation": "inflation factor applied",
    "network_weight": "weight of the network's correction",
    "epochs": "mean epochs of training",
    "effective_members": "effective ensemble size before resampling",
}
_IMPLAUSIBLE_SIGMAS = 10
# Lost track: innovations over twice their expected size in this many of a window's cycles.
_LOST_RATIO, _LOST_CYCLES, _LOST_WINDOW = 4, 16, 20


class Innovations:
    """The predicted observations' mean and variance, before and after each update of some rows."""

    def __init__(self, plan: Plan, rows: range) -> None:
        self._plan, self.rows = plan, rows
        shape = (len(rows), plan.records.shape[1])
        self.before, self.after = np.full((2, len(rows), 2, shape[1]), np.nan)
        self.rejected, self.inflation = np.zeros(shape, bool), np.ones(len(rows))

    def finish(self, observer: Observer, done: int) -> dict[str, np.ndarray]:
        """The diagnostics of the first `done` rows. They overwrite the moments, as a long run's are large."""
        rows = self.rows[:done]
        window = slice(rows.start, rows.stop)
        values, rejected = (observer.values - observer.biases)[window], self.rejected[:done]
        innovation, expected = self.before[:done].swapaxes(0, 1)
        residual, left = self.after[:done].swapaxes(0, 1)
        np.subtract(values, innovation, out=innovation)
        np.subtract(values, residual, out=residual)
        variances = np.where(np.isnan(innovation), np.nan, observer.variances[window])
        expected += variances
        # An optimal analysis leaves residuals with the error's variance less the analysis variance.
        np.maximum(variances - left, 0, out=left)
        used = np.isfinite(innovation) & ~rejected
        count = used.sum(1)
        ratio = np.sum(innovation**2 / expected, 1, where=used) / np.where(count, count, np.nan)
        columns = (innovation, np.sqrt(expected, out=expected), residual, np.sqrt(left, out=left), rejected)
        return {
            **{
                name: self._plan.in_user_order(column, rows)
                for name, column in zip(PER_OBSERVATION, columns, strict=True)
            },
            **dict(zip(PER_TIME, (count, ratio, self.inflation[:done]), strict=True)),
        }


class Monitor:
    """Warns once about outliers and once about a lost track, however many cycles show them."""

    def __init__(self, plan: Plan, cycling: bool) -> None:
        self._plan, self._recent = plan, np.empty(0)
        self._cycling, self._warned = cycling, set[str]()

    def check(self, summary: dict[str, np.ndarray], rows: range) -> None:
        sigmas = np.abs(summary["innovation"]) / summary["innovation_std"]
        missing = np.isnan(sigmas)
        sigmas[missing] = 0
        rejected = summary["rejected"].astype(bool)
        if rejected.any() and self._first("rejected"):
            warn(
                f"The outlier check dropped {rejected.sum()} observations, {self._worst(sigmas * rejected, rows)}. "
                "The diagnostics of analyse and assimilate list each under 'rejected'.",
                ObservationWarning,
            )
        counts = np.sum(~missing, 1)
        observed = counts > 0
        ratios = np.vecdot(sigmas, sigmas)[observed] / counts[observed]
        history = np.concatenate([self._recent, ratios])
        self._recent = history[-_LOST_WINDOW:]
        if self._cycling and len(history) >= _LOST_CYCLES:
            lost = np.convolve(history > _LOST_RATIO, np.ones(_LOST_WINDOW))[: len(history)] >= _LOST_CYCLES
            if lost.any() and self._first("lost"):
                row = np.flatnonzero(observed)[max(0, int(lost.argmax()) - len(history) + len(ratios))]
                warn(
                    f"The filter is diverging{self._when(rows[row])}: the spread has been far below the innovations, "
                    "cycle after cycle. Add inflation (or xda.AdaptiveInflation()), relaxation, a localization "
                    "or members, and check error_std.",
                    DivergenceWarning,
                )

        kept = sigmas * ~rejected
        # Once the track is lost every observation is far away, through no fault of its own.
        if (kept > _IMPLAUSIBLE_SIGMAS).any() and "lost" not in self._warned and self._first("implausible"):
            warn(
                f"{(kept > _IMPLAUSIBLE_SIGMAS).sum()} observations lie far outside the ensemble, "
                f"{self._worst(kept, rows)}. Check their units, error_std and the ensemble's spread, "
                "or drop outliers with outlier_threshold=.",
                ObservationWarning,
            )

    def _first(self, kind: str) -> bool:
        first = kind not in self._warned
        self._warned.add(kind)
        return first

    def _when(self, row: Any) -> str:
        times = self._plan.table.times
        return "" if times is None else f" at time {times[row]}"

    def _worst(self, sigmas: np.ndarray, rows: range) -> str:
        row, slot = np.unravel_index(sigmas.argmax(), sigmas.shape)
        labels = self._plan.table.slot_labels("", "time")
        place = ", ".join(
            f"{name[1:]}={item.values[(rows[row], slot)[-item.ndim :]]}" for name, item in list(labels.items())[:4]
        )
        where = f" ({place})" if place else ""
        return f"the worst by {sigmas.max():.0f} standard deviations{where}{self._when(rows[row])}"
