"""The classical fourth-order Runge-Kutta scheme, on blocks of members."""

from typing import Any

import numpy as np

from xda.support.jit import kernel

# Values past the end of x and out that a tendency may use, to unroll a ring into one straight loop.
SPARE = 3


@kernel(inline=True)
def runge_kutta(
    tendency: Any,
    lanes: int,
    state: np.ndarray,
    parameters: np.ndarray,
    start: float,
    step: float,
    steps: int,
) -> np.ndarray:
    """Advance (members, values), with `lanes` members side by side for the vector registers.

    In ``tendency(t, x, parameters, out)``, ``x[i * lanes + lane]`` is value i of one member, and each row of
    ``parameters`` is laid out like ``x``. A short last block is padded, so that every member meets the same
    instructions and its result does not depend on chunking.
    """
    members, size = state.shape
    result = np.empty((members, size))
    length = size * lanes
    # The work arrays start on cache lines, or every wide load would straddle two.
    room = (length + SPARE * lanes + 7) // 8 * 8
    memory = np.empty((4 + parameters.shape[1]) * room + 8)
    skip = (64 - np.int64(memory.ctypes.data % 64)) // 8
    x, stage = memory[skip : skip + room], memory[skip + room : skip + 2 * room]
    slope, total = memory[skip + 2 * room : skip + 3 * room], memory[skip + 3 * room : skip + 4 * room]
    block_parameters = memory[skip + 4 * room :][: parameters.shape[1] * length].reshape(parameters.shape[1], length)
    for first in range(0, members, lanes):
        for lane in range(lanes):
            member = min(first + lane, members - 1)
            for i in range(size):
                x[i * lanes + lane] = state[member, i]
                for j in range(parameters.shape[1]):
                    block_parameters[j, i * lanes + lane] = parameters[member, j]
        for count in range(steps):
            time = start + count * step
            tendency(time, x, block_parameters, total)
            for k in range(length):
                stage[k] = x[k] + 0.5 * step * total[k]
            for advance in (0.5 * step, step):
                tendency(time + 0.5 * step, stage, block_parameters, slope)
                for k in range(length):
                    total[k] += 2.0 * slope[k]
                    stage[k] = x[k] + advance * slope[k]
            tendency(time + step, stage, block_parameters, slope)
            for k in range(length):
                x[k] += step / 6.0 * (total[k] + slope[k])
        for lane in range(min(lanes, members - first)):
            for i in range(size):
                result[first + lane, i] = x[i * lanes + lane]
    return result
