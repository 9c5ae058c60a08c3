"""The earlier ensembles from which the passes of an iterated cycle forecast again."""

from collections.abc import Callable

import numpy as np

Transform = Callable[[np.ndarray], np.ndarray]

# A pass narrows the ensemble. If its forecast comes out this much wider, it went too far back for the model.
_MOST_VARIANCE_GROWTH = 1.5


class Window:
    """Ensembles at the latest times, oldest first, each with the forecast to the next time.

    The last `kept` of them serve the next cycle too, so they follow every pass.
    """

    def __init__(self, ensembles: list[np.ndarray], forecasts: list[Transform], kept: int) -> None:
        self._ensembles, self._forecasts, self._kept = list(ensembles), forecasts, kept

    def redo(self, cycles: int, correct: Transform) -> np.ndarray:
        """Correct the ensemble up to `cycles` back, and forecast it to the present."""
        ensembles = self._ensembles
        del ensembles[: -max(cycles, self._kept)]
        back = min(cycles, len(ensembles))
        for level in range(len(ensembles) - back + 1):
            ensembles[level] = correct(ensembles[level])
        for level in range(-back, 0):
            moved = self._forecasts[level](ensembles[level])
            if level < -1:
                following = ensembles[level + 1]
                ensembles[level + 1] = correct(following) if _widened(moved, following) else moved
        return moved

    def close(self, correct: Transform) -> None:
        """Apply the last pass to the ensembles that are kept."""
        self._ensembles = [correct(ensemble) for ensemble in self.kept]

    @property
    def kept(self) -> list[np.ndarray]:
        return self._ensembles[-self._kept :] if self._kept else []


def _widened(new: np.ndarray, old: np.ndarray) -> bool:
    before, after = old.var(0), new.var(0)
    # Constants keep a variance of round-off, and masked cells have none.
    varying = before > np.square(1e-12 * old[0])
    return bool(varying.any() and np.mean(after[varying] / before[varying]) > _MOST_VARIANCE_GROWTH)
