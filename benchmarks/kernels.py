"""The forecast and the localized LL-EnCMF beside plain NumPy."""

from functools import reduce
from itertools import accumulate

import numpy as np

import xda
from benchmarks.timing import compare
from xda.support.tables import markdown


def numpy_forecast(state: np.ndarray, steps: int, dt: float = 0.01) -> np.ndarray:
    def tendency(q: np.ndarray) -> np.ndarray:
        return (np.roll(q, -1, 1) - np.roll(q, 2, 1)) * np.roll(q, 1, 1) - q + 8

    for _ in range(steps):
        a = tendency(state)
        b = tendency(state + dt / 2 * a)
        c = tendency(state + dt / 2 * b)
        state = state + dt / 6 * (a + 2 * b + 2 * c + tendency(state + dt * c))
    return state


def numpy_ll_encmf(
    state: np.ndarray, observed: np.ndarray, perturbed: np.ndarray, taper: xda.GaspariCohn
) -> np.ndarray:
    """The same algorithm, written the obvious way."""
    sites = np.arange(1, 40, 2)
    gaps = abs(np.arange(40) - sites[:, None])
    weights = taper(np.minimum(gaps, 40 - gaps))
    shares, values = weights**2 / (weights**2).sum(0), np.vstack([observed, perturbed])
    log_likelihoods = -((values[:, None] - state[:, sites]) ** 2)  # the variance is 1/2
    means = np.zeros((len(values), 40))
    for near, share in zip(weights[:, sites], shares, strict=True):
        log_weights = log_likelihoods[..., near > 0] @ near[near > 0]
        likelihoods = np.exp(log_weights - log_weights.max(1, keepdims=True))
        means[:, share > 0] += (
            share[share > 0] * (likelihoods @ state[:, share > 0]) / likelihoods.sum(1, keepdims=True)
        )
    return state + means[0] - means[1:]


def against_numpy() -> str:
    """Lorenz-96 with 400 members against plain NumPy"""
    model, taper = xda.Lorenz96(), xda.GaspariCohn(3.5)
    twin = xda.twin_experiment(
        model, members=400, cycles=1, interval=0.4, observe={"state": slice(1, None, 2)}, error_std=0.5**0.5, seed=0
    )
    prior, observed, perturbed = twin.ensemble.da.forecast(model, 0.4), twin.observations[0], []

    class Recording(xda.LLEnCMF):
        def estimate(self, problem: xda.Problem, noisy: np.ndarray, rng: np.random.Generator) -> xda.MeanMap:
            perturbed.append(noisy)
            return super().estimate(problem, noisy, rng)

    prior.da.update(observed, Recording(localization=taper), seed=0)
    pairs = {
        "Forecast, one call": (
            lambda: numpy_forecast(prior.values, 40),
            lambda: prior.da.forecast(model, 0.4),
        ),
        "Forecast, 10 chained calls": (
            lambda: reduce(numpy_forecast, [40] * 10, prior.values),
            lambda: reduce(lambda ensemble, lead: ensemble.da.forecast(model, lead), [0.4] * 10, prior),
        ),
        "Forecast, 10 leads in one call": (
            lambda: np.stack(list(accumulate([40] * 10, numpy_forecast, initial=prior.values))[1:]),
            lambda: prior.da.forecast(model, 0.4 * np.arange(1, 11)),
        ),
        "Localized LL-EnCMF": (
            lambda: numpy_ll_encmf(prior.values, observed.values, perturbed[0], taper),
            lambda: prior.da.ll_encmf(observed, localization=taper, seed=0),
        ),
    }
    lines = [["Work", "NumPy, ms", "xda with labels, ms", "Ratio", "Largest difference"]]
    for name, pair in pairs.items():
        (theirs, expected), (own, result) = compare(*pair, rounds=21)
        lines.append(
            [
                name,
                f"{1000 * theirs:.1f}",
                f"{1000 * own:.2f}",
                f"{theirs / own:.1f}",
                f"{abs(result - expected).max():.0e}",
            ]
        )
    return markdown(lines)


TABLES = [against_numpy]
