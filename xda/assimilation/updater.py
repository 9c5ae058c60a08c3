"""The update of one run at one time, on plain arrays: outliers, passes, inflation, mask and bounds."""

from functools import partial
from typing import Any

import numpy as np

from xda.assimilation.innovations import Innovations
from xda.assimilation.observer import Observer, Selection
from xda.assimilation.plan import Plan
from xda.assimilation.window import Window
from xda.filters.base import Analysis, Problem
from xda.filters.conditional_mean import ConditionalMeanFilter, Fitted
from xda.filters.inflation import AdaptiveInflation, inflate
from xda.filters.moments import is_bounded, moments
from xda.filters.rotation import rotate
from xda.labels.layout import Index
from xda.labels.operators import UserOperator
from xda.labels.parts import Part
from xda.support.cache import Cache, digest
from xda.support.streams import Streams


def stream_name(time: str, passes_left: int = 0) -> str:
    """The random stream of one pass of the update at this time."""
    return f"update|{time}|{passes_left}"


class Updater:
    """Updates a part of one run's state. A chunk is told its `sample` of the whole; see `Observer`."""

    def __init__(
        self,
        plan: Plan,
        index: Index,
        part: Part,
        state: np.ndarray,
        time: np.ndarray | None,
        sample: tuple[np.ndarray, np.ndarray | None] | None = None,
        report: bool = True,
    ) -> None:
        assert plan.options.seed is not None
        self._plan, self._part, self._filter = plan, part, plan.filter
        self._run = plan.layout.run_name(index)
        self._streams = Streams(plan.options.seed, self._run)
        self._operator = plan.operator if isinstance(plan.operator, UserOperator) else None
        self._layout = plan.layout.single(index) if self._operator else plan.layout
        self.mask = part.find_mask(state)
        self.sample, columns = sample or (self.sample_of(state, time), None)
        self.observer = Observer(plan, index, part, self.sample, columns, report)
        self.observes_state = self._operator is None and self.observer.sees_all
        self._tiles = part.tiles if self._filter._scope == "tile" else ()
        inflation = self._filter.inflation
        self._adaptive = inflation if isinstance(inflation, AdaptiveInflation) else None
        self.inflation = float(inflation.initial if isinstance(inflation, AdaptiveInflation) else inflation)
        self.fits: Cache | None = None

    def sample_of(self, state: np.ndarray, time: Any) -> np.ndarray:
        """What the observations are predicted from."""
        return state if self._operator is None else self._operator(self._layout, state, time)

    def update(
        self,
        prior: np.ndarray,
        sample: np.ndarray,
        row: int,
        time: Any,
        stream: str,
        log: Innovations,
        window: Window | None = None,
        past: list[np.ndarray] | None = None,
    ) -> Analysis:
        """The analysis. All passes but the last go back into the `window`, if any; `past` is smoothed in place."""
        entry, observer = row - log.rows.start, self.observer
        predicted = observer.predict(sample, row)
        before = log.before[entry]
        moments(predicted, before)
        selection, threshold = observer.select(row), self._plan.options.outlier_threshold
        if selection is not None and threshold is not None:
            selection = self._screen(selection, threshold, row, log)
        if selection is None:
            return Analysis(prior.copy())
        observed, passes = selection.of(observer.values[row]), self._plan.options.iterations
        if self._adaptive is not None:
            mean, variance = selection.of(before)
            noise = selection.noise
            self.inflation = self._adaptive._next(
                self.inflation, observed - mean - noise.mean, variance, noise.variance
            )
        if passes > 1:
            selection = Selection(
                selection.present, selection.used, selection.noise.scaled(passes), selection.neighbours
            )

        state = prior
        for count in range(passes - 1, -1, -1):
            # The same stream moves every time level, which is the update of their joint state.
            given = (self._checked(selection.of(predicted)), selection, observed, stream_name(stream, count))
            if past:
                past[:] = (self._revised(given, earlier) for earlier in past)
            if count:
                correct = partial(self._revised, given)
                state = correct(state) if window is None else window.redo(count, correct)
                predicted = observer.predict(self.sample_of(state, time), row)
        if window is not None:
            window.close(lambda earlier: self._inflated(self._correct(earlier, *given).state, earlier, 0.0))
        analysis = self._correct(state, *given)
        self._inflated(analysis.state, prior, float(self._filter.relaxation))
        log.inflation[entry] = self.inflation
        return analysis

    def log_residuals(self, sample: np.ndarray, row: int, log: Innovations) -> None:
        moments(self.observer.predict(sample, row), log.after[row - log.rows.start])

    def fitted(self, prior: np.ndarray, predicted: np.ndarray, selection: Selection, stream: str) -> Fitted:
        """The filter's map, reused for as long as the sensors and their errors stay the same."""
        filter, noise = self._filter, selection.noise
        assert isinstance(filter, ConditionalMeanFilter) and self.fits is not None
        errors = noise.variance if noise.covariance is None else noise.covariance
        key = (
            self._run,
            stream,
            int(self._part.columns[0]),
            digest(predicted, errors),
            selection.neighbours and selection.neighbours.key,
        )
        return self.fits.get(
            key, lambda: filter._fit(self._problem(prior, predicted, selection), self._streams.named(stream))
        )

    def _screen(self, selection: Selection, threshold: float, row: int, log: Innovations) -> Selection | None:
        """The selection without its outliers, which are marked in the log."""
        observer, entry = self.observer, row - log.rows.start
        (mean, variance), rejected = selection.of(log.before[entry]), log.rejected[entry]
        innovation = selection.of(observer.values[row]) - mean - selection.noise.mean
        rejected[selection.present] = innovation**2 > threshold**2 * (variance + selection.noise.variance)
        return observer.select(row, rejected) if rejected.any() else selection

    def _checked(self, predicted: np.ndarray) -> np.ndarray:
        if self._operator is not None and not np.isfinite(predicted).all():
            member = self._layout.label_at(self._layout.member, np.isfinite(predicted).all(1).argmin())
            raise ValueError(
                f"operator must give finite values for observations in use, but gave NaN or infinity for "
                f"{self._layout.member} {member}. Guard it against states outside its domain, or pass bounds=."
            )
        return predicted

    def _problem(self, state: np.ndarray, predicted: np.ndarray, selection: Selection) -> Problem:
        return Problem(
            self._filled(state),
            predicted,
            selection.noise,
            selection.neighbours,
            selection.present,
            self._tiles,
        )

    def _correct(
        self,
        state: np.ndarray,
        predicted: np.ndarray,
        selection: Selection,
        observed: np.ndarray,
        stream: str,
    ) -> Analysis:
        if self.fits is not None:
            result: Any = self.fitted(state, predicted, selection, stream).update(observed)
        else:
            result = self._filter.analyse(
                self._problem(state, predicted, selection), observed, self._streams.named(stream)
            )
        analysis = result if isinstance(result, Analysis) else Analysis(_own(result, state))
        if analysis.state.shape != state.shape or not is_bounded(analysis.state):
            raise FloatingPointError(
                f"{self._filter!r} must return finite values of shape {state.shape}, but returned shape "
                f"{analysis.state.shape} with {np.sum(~np.isfinite(analysis.state))} that are not. "
                "Check the scale of the state and of error_std."
            )
        if self._filter.rotate:
            analysis.state = rotate(analysis.state, self._filled(state), self._streams.named(f"rotation|{stream}"))
        return analysis

    def _revised(self, given: tuple, ensemble: np.ndarray) -> np.ndarray:
        return self._finish(self._correct(ensemble, *given).state)

    def _inflated(self, state: np.ndarray, prior: np.ndarray, relaxation: float) -> np.ndarray:
        if self.inflation != 1 or relaxation:
            inflate(state, self._filled(prior), self.inflation, relaxation)
        return self._finish(state)

    def _filled(self, state: np.ndarray) -> np.ndarray:
        """Masked cells as zeros: without spread, no filter moves them."""
        return state if self.mask is None else np.nan_to_num(state)

    def _finish(self, state: np.ndarray) -> np.ndarray:
        if self.mask is not None:
            state[:, self.mask] = np.nan
        if self._plan.limits:
            for name, values in self._part.split(state).items():
                if name in self._plan.limits:
                    np.clip(values, *self._plan.limits[name], out=values)
        return state


def _own(result: Any, prior: np.ndarray) -> np.ndarray:
    """A filter's result as a matrix that can be changed in place."""
    state = np.array(result, float, order="C", copy=None)
    return state.copy() if np.may_share_memory(state, prior) or not state.flags.writeable else state
