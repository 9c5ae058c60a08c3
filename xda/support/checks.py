"""Checks of arguments, memory and extras, with messages that name the remedy."""

import importlib
import math
import os
from numbers import Integral, Real
from types import ModuleType


def check_number(name: str, value: object, least: float = 0.0, most: float = math.inf) -> None:
    """Require a finite number from `least` to `most`, both included."""
    if not isinstance(value, Real) or not math.isfinite(value) or not least <= float(value) <= most:
        limits = f"of at least {least:g}" if most == math.inf else f"from {least:g} to {most:g}"
        raise ValueError(f"{name} must be a finite number {limits}, but found {value!r}.")


def check_positive(name: str, value: object) -> None:
    """Require a finite number above zero."""
    if not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be a finite number above 0, but found {value!r}.")


def check_count(name: str, value: object, least: int = 1) -> None:
    """Require a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, but found {value!r}.")


def physical_memory() -> float:
    """Bytes of memory in this machine, or infinity where the system does not tell."""
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):
        return math.inf


def check_memory(needed: float, what: str, remedy: str) -> None:
    """Refuse work that cannot fit, before anything is allocated."""
    if needed > 1e8 and needed > 0.8 * physical_memory():
        raise MemoryError(
            f"{what} needs about {needed / 1e9:,.1f} GB, "
            f"but this machine has {physical_memory() / 1e9:,.1f} GB. {remedy}"
        )


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or name the extra that brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f'{purpose} needs {module}, which is not installed. In your clone of xda, run: pip install ".[{extra}]"'
        ) from error
