import numpy as np
import pytest
import xarray as xr
from helpers import close
from scipy.integrate import solve_ivp

import xda


def lorenz63(t, q):
    return [10 * (q[1] - q[0]), q[0] * (28 - q[2]) - q[1], q[0] * q[1] - 8 / 3 * q[2]]


def lorenz96(t, q, forcing=8.0):
    return (np.roll(q, -1) - np.roll(q, 2)) * np.roll(q, 1) - q + forcing


def random_ensemble(size, members=11):
    return xr.DataArray(3 * np.random.default_rng(0).normal(size=(members, size)), dims=("member", "state"))


@pytest.mark.parametrize(
    ("model", "tendency", "size"),
    [(xda.Lorenz63(dt=0.001), lorenz63, 3), *((xda.Lorenz96(size, dt=0.001), lorenz96, size) for size in (4, 5, 40))],
)
def test_models_agree_with_scipy(model, tendency, size):
    ensemble, leads = random_ensemble(size), [0.1, 0.2537, 0.7]
    result = ensemble.da.forecast(model, leads)
    assert result.time.values.tolist() == leads
    for member in (0, 10):
        exact = solve_ivp(tendency, (0, 0.7), ensemble[member].values, "DOP853", leads, rtol=1e-12, atol=1e-12)
        np.testing.assert_allclose(result.isel(member=member), exact.y.T, atol=1e-6)


def test_the_scheme_is_of_fourth_order():
    ensemble = random_ensemble(40)
    exact, coarse, fine = (ensemble.da.forecast(xda.Lorenz96(dt=dt), 0.2) for dt in (0.0005, 0.02, 0.01))
    assert 13 < abs(coarse - exact).max() / abs(fine - exact).max() < 19


def test_own_models_of_every_kind_match_the_built_in_one():
    ensemble = random_ensemble(8).transpose()
    forcing = xr.DataArray(np.linspace(6, 9, 11), dims="member")
    expected = ensemble.da.forecast(xda.Lorenz96(8, forcing), 0.3)
    close(ensemble.da.forecast(xda.ODEModel(lorenz96, {"forcing": forcing}, dt=0.01), 0.3), expected)
    augmented = xr.Dataset({"q": ensemble, "forcing": forcing}).da.forecast(xda.Lorenz96(8), 0.3)
    close(augmented.q, expected)
    np.testing.assert_array_equal(augmented.forcing, forcing)

    def step(x, t, dt, forcing):
        return np.array(
            [
                solve_ivp(lorenz96, (t, t + dt), q, args=(f,), rtol=1e-10, atol=1e-10).y[:, -1]
                for q, f in zip(x, forcing, strict=True)
            ]
        )

    close(ensemble.da.forecast(xda.StepModel(step, {"forcing": forcing}), 0.3), expected, 1e-3)
    close(ensemble.da.forecast(lambda x, lead: x.da.forecast(xda.Lorenz96(8, forcing), lead), 0.3), expected)


def test_a_right_hand_side_sees_the_time():
    ensemble = xr.DataArray([0.0, 1.0], {"time": 2.0}, "member")
    result = ensemble.da.forecast(xda.ODEModel(lambda t, x: t + 0 * x, dt=0.1), 1.0)
    np.testing.assert_allclose(result, [2.5, 3.5])


def test_a_step_function_sees_the_users_order_of_dimensions_and_labels():
    values = np.arange(12.0).reshape(2, 3, 2)
    ensemble = xr.DataArray(values, {"y": [3, 2, 1], "x": [0, 1]}, ("member", "y", "x"))
    result = ensemble.da.forecast(xda.StepModel(lambda x, t, dt: x.cumsum(axis=1)), 1)
    np.testing.assert_array_equal(result, values.cumsum(axis=1))


def test_a_step_function_may_reuse_its_array():
    ensemble, buffer = xr.DataArray(np.zeros((2, 3)), dims=("member", "state")), np.empty((2, 3))
    model = xda.StepModel(lambda x, t, dt: np.add(x, dt, out=buffer))
    first, second = ensemble.da.forecast(model, 1), ensemble.da.forecast(model, 2)
    assert (first == 1).all() and (second == 2).all()


def test_model_noise_has_the_stated_variance_and_ignores_chunks():
    ensemble = xr.DataArray(np.zeros((4000, 3)), dims=("member", "state"))
    model = xda.StepModel(lambda x, t, dt: x, dt=0.5, noise_std=2.0)
    result = ensemble.da.forecast(model, 3.0, seed=1)
    assert float(result.var()) == pytest.approx(12, rel=0.05)
    xr.testing.assert_identical(ensemble.chunk(member=777).da.forecast(model, 3.0, seed=1).compute(), result)
    assert abs(xr.corr(result, result.da.forecast(model, 3.0, seed=1) - result)) < 0.05


@pytest.mark.parametrize("calendar", [None, "360_day"])
def test_dates(calendar):
    dates = xr.date_range("2001-02-28", periods=3, calendar=calendar or "standard", use_cftime=bool(calendar))
    ensemble = random_ensemble(3).assign_coords(time=dates[0])
    result = ensemble.da.forecast(xda.Lorenz63(time_unit="10D"), "2D")
    assert result.time == dates[2]
    np.testing.assert_array_equal(result, random_ensemble(3).da.forecast(xda.Lorenz63(), 0.2))
    with pytest.raises(ValueError, match="time_unit"):
        ensemble.da.forecast(xda.Lorenz63(), "2D")
    with pytest.raises(ValueError, match="duration"):
        ensemble.da.forecast(xda.Lorenz63(time_unit="1D"), 2)


def test_shallow_water_keeps_its_mass_and_carries_gravity_waves():
    x = np.arange(32)
    wave = xr.DataArray(np.cos(2 * np.pi * x / 32) * np.ones((1, 32, 1)), dims=("member", "y", "x"))
    state = xr.Dataset({"h": 1 + 1e-6 * wave, "u": 0 * wave, "v": 0 * wave})
    result = state.da.forecast(xda.ShallowWater(coriolis=0, forcing=0, drag=0, viscosity=0, dt=0.05), 3.0)
    frequency = 4 * np.sin(2 * np.pi / 32)
    np.testing.assert_allclose((result.h - 1) * 1e6, wave * np.cos(3 * frequency), atol=1e-4)
    twin = xda.twin_experiment(xda.ShallowWater(16), members=2, cycles=5, interval=10, seed=0)
    np.testing.assert_allclose(twin.truth.h.mean(["x", "y"]), 1, atol=1e-12)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda e: e.da.forecast(xda.Lorenz96(), 1), "state dimensions"),
        (lambda e: e.da.forecast(xda.Lorenz63(), -1), "lead"),
        (lambda e: e.da.forecast(xda.Lorenz63, 1), "model must be"),
        (lambda e: xda.Lorenz63(dt=0), "dt"),
        (lambda e: xr.Dataset({"a": e, "b": e}).da.forecast(xda.Lorenz63(), 1), "variables="),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(random_ensemble(3))
