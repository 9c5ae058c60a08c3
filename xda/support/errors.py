"""The warnings that xda gives."""

import sys
import warnings
from pathlib import Path

_PACKAGE = str(Path(__file__).parents[1])


class ObservationWarning(UserWarning):
    """Observations were left out, or lie implausibly far from the ensemble."""


class DivergenceWarning(UserWarning):
    """The ensemble is far more confident than the observations allow."""


class SweepWarning(UserWarning):
    """A run of a sweep failed, and its results are NaN."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the user's own line, or on the client when called inside a Dask worker."""
    if _on_worker() and _action(category) not in ("ignore", "error"):
        sys.modules["distributed"].warn(message, category)
        return
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def _on_worker() -> bool:
    try:
        sys.modules["distributed"].get_worker()
    except (KeyError, AttributeError, ValueError):
        return False
    return True


def _action(category: type[Warning]) -> str | None:
    """What the running task's own filters say of this category."""
    rules = (rule for rule in warnings.filters if rule[1] is None and rule[3] is None)
    return next((rule[0] for rule in rules if issubclass(category, rule[2])), None)
