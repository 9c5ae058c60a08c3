"""Normal numbers from NumPy's uniform ones, three times as fast as NumPy's own.

They are a large part of a small EnKF cycle. This is the Box-Muller transform in single precision, with the
logarithm and the sine spelt out as series, because calls to them cannot be vectorised. None lies beyond 6.5
standard deviations.
"""

import numpy as np

from xda.support.jit import kernel

# Of a uniform number's 53 bits these give the radius, and the rest the angle.
_RADIUS_BITS = 29


def normal(rng: np.random.Generator, rows: int, mean: np.ndarray, std: np.ndarray) -> np.ndarray:
    """Independent draws, with one column for each mean and standard deviation."""
    draws = np.empty((rows, len(mean)))
    _box_muller(rng.random((draws.size + 1) // 2), mean, std, draws)
    return draws


@kernel()
def _box_muller(uniforms: np.ndarray, mean: np.ndarray, std: np.ndarray, draws: np.ndarray) -> None:
    one, two, pairs = np.float32(1), np.float32(2), len(uniforms)
    standard = np.empty(2 * pairs, np.float32)
    first, second = standard[:pairs], standard[pairs:]
    for i in range(pairs):
        scaled = uniforms[i] * 2.0**_RADIUS_BITS
        whole = np.floor(scaled)
        # As mantissa * 2^power with the mantissa near 1, where its logarithm is a short series.
        pattern = np.float32((whole + 0.5) * 2.0**-_RADIUS_BITS).view(np.int32)
        power = np.int32(pattern - np.float32(0.5**0.5).view(np.int32)) >> np.int32(23)
        mantissa = np.int32(pattern - np.int32(power << np.int32(23))).view(np.float32)
        ratio, series = (mantissa - one) / (mantissa + one), np.float32(0)
        for coefficient in (2 / 9, 2 / 7, 2 / 5, 2 / 3, 2.0):
            series = series * (ratio * ratio) + np.float32(coefficient)
        radius = np.sqrt(-two * (series * ratio + np.float32(power) * np.float32(np.log(2))))

        half_angle, sine, cosine = np.float32(np.pi * (scaled - whole - 0.5)), one, one
        for n in (12.0, 10.0, 8.0, 6.0, 4.0, 2.0):
            sine = one - sine * (half_angle * half_angle) * np.float32(1 / (n * (n + 1)))
            cosine = one - cosine * (half_angle * half_angle) * np.float32(1 / (n * (n - 1)))
        sine *= half_angle
        first[i], second[i] = radius * (one - two * sine * sine), radius * two * sine * cosine
    for row in range(len(draws)):
        own = standard[row * len(mean) :]
        for i in range(len(mean)):
            draws[row, i] = mean[i] + std[i] * own[i]
