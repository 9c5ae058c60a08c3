"""Iterated cycles, looking back, and rotation."""

import numpy as np
import pytest
import xarray as xr
from helpers import GLOBAL_FILTERS, each, kalman, ring

import xda

TURN = np.array([[0.9, 0.3, 0.0], [-0.3, 0.9, 0.2], [0.0, -0.2, 1.0]])
START = xr.DataArray(np.random.default_rng(0).normal(size=(12, 3)), {"state": range(3)}, ("member", "state"))


def readings(values):
    coords = {"time": np.arange(1, len(values) + 1), "state": [0], "error_std": 0.5}
    return xr.DataArray(np.array(values, float)[:, None], coords, ("time", "state"))


@pytest.mark.parametrize("rotate", [False, True])
@pytest.mark.parametrize(("iterations", "lookback"), [(3, 1), (3, 2), (4, 2), (5, 3)])
def test_on_a_linear_model_passes_give_the_kalman_filter(iterations, lookback, rotate):
    values = [0.3, -1.0, 0.4, np.nan, 1.2, 0.1, -0.6]
    run = START.da.assimilate(
        xda.StepModel(lambda x, t, dt: x @ TURN.T), readings(values), xda.ETKF(rotate=rotate),
        iterations=iterations, lookback=lookback, lag=1, seed=0,
    )  # fmt: skip
    mean, covariance = START.values.mean(0), np.cov(START.T)
    for value, analysis in zip(values, run.analysis.values, strict=True):
        mean, covariance = TURN @ mean, TURN @ covariance @ TURN.T
        if np.isfinite(value):
            mean, covariance = kalman(mean, covariance, np.eye(3)[:1], 0.25 * np.eye(1), [value])
        np.testing.assert_allclose(analysis.mean(0), mean, atol=1e-12)
        np.testing.assert_allclose(np.cov(analysis.T), covariance, atol=1e-12)
    np.testing.assert_allclose(run.smoothed[-2].values @ TURN.T, run.analysis[-1], atol=1e-12)


def starts_of_last_cycle(repeated_gain):
    """The times that the model is started from. Its repeated forecasts from time 1 spread by this gain."""
    starts = []

    def step(x, t, dt):
        starts.append(t)
        return x * (repeated_gain if t == 1 and 2 in starts else 1)

    run = START.da.assimilate(xda.StepModel(step), readings([0, 0, 0]), xda.ETKF(), iterations=4, lookback=2)
    return starts[starts.index(2) :], run.final


def test_passes_come_nearer_at_six_model_runs_a_cycle():
    assert starts_of_last_cycle(1)[0] == [2, 1, 2, 1, 2, 2]


def test_a_look_back_that_widens_the_ensemble_is_not_used():
    xr.testing.assert_allclose(starts_of_last_cycle(10)[1], starts_of_last_cycle(1)[1])


@pytest.mark.parametrize("options", [{"lookback": 2}, {"lookback": 3, "iterations": 3}, {"lookback": 0}])
def test_a_lookback_needs_enough_passes(options):
    with pytest.raises(ValueError, match="lookback"):
        START.da.assimilate(lambda x, lead: x, readings([0.0]), xda.ETKF(), **options)


@each(GLOBAL_FILTERS)
def test_rotation_keeps_the_moments_of_any_filter(filter):
    ensemble, observed = ring(members=30, size=8)
    plain, rotated = (
        ensemble.da.update(observed, type(filter)(**{**vars(filter), "rotate": rotate}), seed=0).values
        for rotate in (False, True)
    )
    assert abs(plain - rotated).mean() > 0.3 * plain.std(0).mean()
    np.testing.assert_allclose(rotated.mean(0), plain.mean(0), atol=1e-12)
    np.testing.assert_allclose(np.cov(rotated.T), np.cov(plain.T), atol=1e-12)


def test_rotation_makes_a_two_point_ensemble_gaussian():
    from scipy.stats import kstest

    prior = xr.DataArray(np.repeat([-1.0, 1.0], 500), dims="member")
    analysis = prior.da.etkf(xr.DataArray(0.0), error_std=100, rotate=True, seed=0)
    assert kstest(analysis, "norm").pvalue > 0.01
    assert abs(np.corrcoef(prior, analysis)[0, 1]) < 4 / np.sqrt(1000)
