"""A small cache keyed by content, which lets step-by-step calls share geometry."""

import hashlib
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np

Value = TypeVar("Value")


def digest(*arrays: np.ndarray) -> str:
    """A hash of the arrays' shapes, types and values."""
    hasher = hashlib.sha256()
    for array in arrays:
        hasher.update(f"{array.shape}{array.dtype.str}".encode())
        if array.dtype.hasobject:
            hasher.update(repr(array.tolist()).encode())
        else:
            hasher.update(np.ascontiguousarray(array).reshape(-1).view(np.uint8).data)
    return hasher.hexdigest()[:32]


class Cache:
    """The most recently used values, up to a total cost. Safe between threads."""

    def __init__(self, budget: float) -> None:
        self._budget = budget
        self._entries: OrderedDict[Hashable, tuple[Any, float]] = OrderedDict()
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[type, tuple[float]]:
        return Cache, (self._budget,)

    def get(self, key: Hashable, build: Callable[[], Value], cost: Callable[[Value], float] | None = None) -> Value:
        """The value under `key`, built if it is not there. Each value costs 1 unless `cost` says otherwise."""
        with self._lock:
            if key in self._entries:
                self._entries.move_to_end(key)
                return self._entries[key][0]
        value = build()
        price = 1 if cost is None else cost(value)
        if price <= self._budget:
            with self._lock:
                self._entries[key] = (value, price)
                total = sum(entry[1] for entry in self._entries.values())
                while total > self._budget:
                    total -= self._entries.popitem(last=False)[1][1]
        return value
