"""The classical fourth-order Runge-Kutta scheme, on blocks of members."""

from typing import Any

import numpy as np

from xda.support.jit import kernel

# Room on either side of the state, in values, in which a model may repeat the other end of a ring.
HALO = 2


@kernel(inline=True)
def from_scratch(x: np.ndarray, parameters: np.ndarray, scratch: np.ndarray, k: int) -> float:
    """The `slope` of a model whose `prepare` leaves its whole tendency in `scratch`."""
    return scratch[k]


@kernel(inline=True)
def runge_kutta(
    prepare: Any,
    slope: Any,
    lanes: int,
    state: np.ndarray,
    parameters: np.ndarray,
    start: float,
    step: float,
    steps: int,
) -> np.ndarray:
    """Advance (members, values), with `lanes` members side by side for the vector registers.

    At each stage ``prepare(t, x, parameters, scratch)`` runs once, then ``slope(x, parameters, scratch, k)``
    gives the tendency of entry k = value * lanes + lane, which lies at ``x[HALO * lanes + k]``. Asking
    entry by entry lets a cheap tendency fuse with the stage's own arithmetic. A short last block is padded,
    so that every member meets the same instructions and its result does not depend on chunking.
    """
    members, size = state.shape
    result = np.empty((members, size))
    length, halo = size * lanes, HALO * lanes
    # The work arrays start on cache lines, or every wide load would straddle two.
    room = (length + 2 * halo + 7) // 8 * 8
    memory = np.empty((5 + parameters.shape[1]) * room + 8)
    memory = memory[(64 - np.int64(memory.ctypes.data % 64)) // 8 :]
    x, one, other = memory[:room], memory[room : 2 * room], memory[2 * room : 3 * room]
    last, scratch = memory[3 * room : 4 * room], memory[4 * room : 5 * room]
    values = memory[5 * room :][: parameters.shape[1] * length].reshape(parameters.shape[1], length)
    for first in range(0, members, lanes):
        for lane in range(lanes):
            member = min(first + lane, members - 1)
            for i in range(size):
                x[halo + i * lanes + lane] = state[member, i]
            for j in range(parameters.shape[1]):
                # Members mostly share their parameters, and then the last block's are still in place.
                if first == 0 or values[j, lane] != parameters[member, j]:
                    for i in range(size):
                        values[j, i * lanes + lane] = parameters[member, j]
        for count in range(steps):
            time = start + count * step
            prepare(time, x, values, scratch)
            for k in range(length):
                one[halo + k] = x[halo + k] + step / 2 * slope(x, values, scratch, k)
            prepare(time + step / 2, one, values, scratch)
            for k in range(length):
                other[halo + k] = x[halo + k] + step / 2 * slope(one, values, scratch, k)
            prepare(time + step / 2, other, values, scratch)
            for k in range(length):
                last[halo + k] = x[halo + k] + step * slope(other, values, scratch, k)
            prepare(time + step, last, values, scratch)
            # The first three slopes are still there, in the stages that they led to.
            for k in range(length):
                here = x[halo + k]
                moved = (one[halo + k] - here) + 2 * (other[halo + k] - here) + (last[halo + k] - here)
                x[halo + k] = here + (moved * (1 / 3) + step / 6 * slope(last, values, scratch, k))
        for lane in range(min(lanes, members - first)):
            for i in range(size):
                result[first + lane, i] = x[halo + i * lanes + lane]
    return result
