"""Random streams named by what they are for, so that no result depends on the order of work."""

import hashlib
import secrets
import struct
from typing import Any

import numpy as np

from xda.support.checks import check_count

_WORDS = struct.Struct("<4Q")


def resolve_seed(seed: int | None) -> int:
    """The given seed, or a fresh one, so that lazy work gives one answer however often it is computed."""
    if seed is None:
        return secrets.randbits(63)
    check_count("seed", seed, least=0)
    return int(seed)


class Streams:
    """Independent generators for one seed and one run. Not to be shared between threads."""

    def __init__(self, seed: int, run: str = "") -> None:
        self._prefix = f"{seed}|{run}|"
        self._bits = np.random.SFC64(0)
        self._generator = np.random.Generator(self._bits)

    def named(self, name: str) -> np.random.Generator:
        """The stream of this name from its start. It is valid until the next call."""
        # Setting the state costs a tenth of building a generator, which shows in a short cycle.
        words: Any = _WORDS.unpack(hashlib.blake2b((self._prefix + name).encode(), digest_size=32).digest())
        self._bits.state = {"bit_generator": "SFC64", "state": {"state": words}, "has_uint32": 0, "uinteger": 0}
        return self._generator

    def normal_by_member(self, name: str, members: range, size: int) -> np.ndarray:
        """Standard normal rows that depend on each member's number, not on how members are chunked."""
        group = max(1, 4096 // size)
        first, last = members.start // group, (members.stop - 1) // group
        rows = [self.named(f"{name}|{k}").standard_normal((group, size)) for k in range(first, last + 1)]
        return np.concatenate(rows)[members.start - first * group :][: len(members)]
