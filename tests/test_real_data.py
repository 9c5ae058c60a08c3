"""Real fields and stations. A withheld year or member is the truth."""

import numpy as np
import pytest
import xarray as xr
from helpers import each, local_filters, sample_data, shared_file, stations

import xda


def withhold(field, count, seed=0):
    """Random years as the members, and the other years as truths."""
    order = np.random.default_rng(seed).permutation(field.sizes["time"])
    field = field.drop_vars([name for name in field.coords if name != "time" and "time" in field[name].dims])
    return field.isel(time=order[count:]).rename(time="member"), field.isel(time=np.sort(order[:count]))


def cells_of(truth, count, dims, seed=0):
    """Random unmasked cells: as indexers of stations, and the mask of all other cells."""
    wet = truth.notnull().all([dim for dim in truth.dims if dim not in dims]).transpose(*dims).reset_coords(drop=True)
    chosen = np.random.default_rng(seed).permutation(np.argwhere(wet.values))[:count]
    wet.values[tuple(chosen.T)] = False
    return {dim: xr.DataArray(index, dims="station") for dim, index in zip(dims, chosen.T, strict=True)}, wet


def noisy(values, std, seed=0):
    return (values + std * np.random.default_rng(seed).normal(size=values.shape)).assign_coords(error_std=std)


def gain(prior, analysis, truth, **options):
    return float(analysis.da.score(truth, **options).rmse / prior.da.score(truth, **options).rmse)


@pytest.fixture(scope="module")
def a1b():
    return sample_data("A1B_north_america.nc").air_temperature


def test_years_as_members_of_the_whole_file():
    dataset = sample_data("A1B_north_america.nc")
    prior, truth = dataset.isel(time=slice(0, 230, 2)), dataset.air_temperature.isel(time=201)
    cells, others = cells_of(truth, 8, ("latitude", "longitude"))
    analysis = prior.da.ml_encmf(noisy(truth.isel(cells), 0.3), member_dim="time", seed=0)
    xr.testing.assert_identical(analysis.drop_vars("air_temperature"), prior.drop_vars("air_temperature"))
    assert analysis.air_temperature.dtype == np.float32
    assert gain(prior, analysis, truth.where(others), member_dim="time") < 0.5


@pytest.mark.parametrize(("exponential", "most"), [(True, 0.9), (False, 1.02)])
def test_the_network_helps_with_a_nonlinear_sensor_and_does_no_harm_otherwise(a1b, exponential, most):
    ratios = []
    for seed in range(3):
        prior, truth = withhold(a1b[:, ::4, ::4], 60, seed)
        cells, _ = cells_of(truth, 8, ("latitude", "longitude"), seed)

        def sensor(field, cells=cells, climate=prior.mean("member")):  # noqa: B008
            anomaly = (field - climate).isel(cells)
            return np.exp(0.7 * anomaly) if exponential else anomaly

        observed = noisy(sensor(truth), 0.1 if exponential else 0.3, seed)
        learned, linear = (
            prior.da.update(observed, filter, operator=sensor, seed=seed) for filter in (xda.MLEnCMF(), xda.EnKF())
        )
        ratios.append(gain(linear, learned, truth))
    assert np.mean(ratios) < most


@each(local_filters(xda.GaspariCohn(2500)))
def test_ostia(filter):
    prior, truth = withhold(sample_data("ostia_monthly.nc").surface_temperature[:, ::3, ::4], 6)
    cells, others = cells_of(truth, 30, ("latitude", "longitude"))
    analysis = prior.da.update(noisy(truth.isel(cells), 0.4), filter, seed=0)
    assert (analysis.isnull() == prior.isnull().all("member")).all()
    assert gain(prior, analysis, truth.where(others), weights="area") < 0.8


@each([xda.EnKF(localization=xda.GaspariCohn(1500)), xda.MLEnCMF(localization=xda.GaspariCohn(1500)), xda.EAKF()])
def test_the_curvilinear_pacific(filter):
    prior, truth = withhold(xr.load_dataset(shared_file("FOSI.SST.eastern_pacific.nc")).SST, 8)
    cells, others = cells_of(truth, 10, ("nlat", "nlon"))
    observed = noisy(truth.isel(cells), 0.1).rename(TLAT="lat", TLONG="lon").drop_vars("TAREA")
    observed["lon"] = observed.lon - 360
    assert gain(prior, prior.da.update(observed, filter, seed=0), truth.where(others), weights="area") < 0.5


@pytest.mark.parametrize("kind", [xda.EnKF, xda.ETKF])
def test_era5_members(kind):
    era5 = xr.load_dataset(shared_file("era5-levels-members.grib"), indexpath="", decode_timedelta=True)
    prior, truth = era5.isel(number=slice(0, 9)), era5.isel(number=9)
    observed = truth.isel(longitude=slice(None, None, 2))
    errors = {name: 0.5 * float(prior[name].std("number").mean()) for name in prior}
    filter = kind(localization=xda.GaspariCohn(250, vertical=100))
    analysis = prior.da.update(observed.sel(latitude=slice(70, -70)), filter, error_std=errors, seed=0)
    assert analysis.t.dims == prior.t.dims
    for name in prior:
        assert gain(prior[name], analysis[name], truth[name].isel(longitude=slice(1, None, 2)), weights="area") < 0.99


@pytest.mark.parametrize("filter", [xda.EnKF(), xda.LLEnCMF(), xda.MLEnCMF()], ids=repr)
def test_global_mean_sst(filter):
    prior = xr.load_dataset(shared_file("CESM-LE.global_mean.SST.1955-2015.nc"))
    observed = xr.load_dataset(shared_file("ERSSTv4.global.mean.nc"))
    observed = observed - (observed.mean() - prior.mean())
    analysis = prior.da.update(observed, filter, error_std=0.04, seed=0)
    assert analysis.SST.dims == ("time", "member") and gain(prior, analysis, observed) < 0.6


def test_daily_stations_with_gaps_in_a_noleap_calendar():
    observed = xda.read_observations(shared_file("ahccd_1950-2013.nc")).tasmax
    gap = int(observed.isnull().any("location").argmax("time"))
    observed = observed.isel(time=slice(max(gap - 30, 0), gap + 170))
    coords = {"lat": np.arange(45.0, 71, 5), "lon": np.arange(230.0, 291, 10), "time": observed.time[0].item()}
    values = np.random.default_rng(0).normal(275, 10, (40, 6, 7))
    ensemble = xr.DataArray(values, coords, ("member", "lat", "lon"), attrs={"units": "K"})
    model = xda.StepModel(lambda x, t, dt: x, noise_std=5, time_unit="1D")
    run = ensemble.da.assimilate(model, observed, xda.ETKF(localization=xda.GaspariCohn(700)), error_std=1, seed=0)
    np.testing.assert_array_equal(run.diagnostics.observation_count, observed.count("location"))
    assert run.analysis.time.equals(observed.time.drop_attrs()) and abs(run.diagnostics.residual).mean() < 0.5


def test_catchment_series():
    observed = xda.read_observations(shared_file("example_huc_eta.nc"))
    latitude, longitude = (
        observed[name] for name in observed.coords if name in ("lat", "lon", "latitude", "longitude")
    )
    coords = {
        "latitude": np.linspace(-1, 1, 5) + float(latitude.mean()),
        "longitude": np.linspace(-1, 1, 5) + float(longitude.mean()),
    }
    prior = xr.DataArray(np.random.default_rng(0).gamma(2, 30, (60, 5, 5)), coords, ("member", *coords))
    run = prior.da.analyse(observed, xda.EnKF(), error_std=5, bounds=(0, None), seed=0)
    assert run.analysis.sizes["time"] == 25 and run.analysis.min() >= 0
    assert abs(run.diagnostics.residual).mean() < abs(run.diagnostics.innovation).mean() / 4


def test_chosen_sensors_beat_random_ones(a1b):
    prior, truth = withhold(a1b[:, ::3, ::3], 60)
    chosen = prior.da.choose_sensors(prior[0, ::2, ::2], 5, error_std=0.3, seed=0)

    def error(sites):
        return float(prior.da.etkf(noisy(sites, 0.3)).da.score(truth).rmse)

    random = [error(truth.isel(cells_of(truth, 5, ("latitude", "longitude"), seed)[0])) for seed in range(10)]
    assert error(truth.sel(latitude=chosen.latitude, longitude=chosen.longitude)) < min(random)
    assert (chosen.diff("sensor") < 0).all()


def test_only_a_learned_design_sees_a_nonlinear_link():
    a, b = np.random.default_rng(0).normal(size=(2, 300))
    prior = xr.DataArray(np.column_stack([a, 1.3 * b, 2 * a**2]), {"x": [0.0, 1.0, 2.0]}, ("member", "x"))
    candidates = stations([0, 0], x=[0, 1], error_std=0.1)
    linear, learned = (prior.da.rank_sensors(candidates, filter, seed=0) for filter in (xda.EnKF(), xda.MLEnCMF()))
    assert linear[1] < linear[0] and learned[0] < 0.3 < learned[1]
    assert float(linear[1]) == pytest.approx(float(1 - prior[:, 1].var() / prior.var("member").sum()), abs=0.03)
