"""Inputs that real files and real users bring, for every filter."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from helpers import GLOBAL_FILTERS, close, each, every_filter, globe, local_filters, no_computing, ring, stations

import xda

on_the_globe = each(GLOBAL_FILTERS + local_filters(xda.GaspariCohn(2000)))
DRIFT = xda.StepModel(lambda x, t, dt: x + dt, dt=0.07)


def series(observed, times):
    return observed.expand_dims(time=times).copy()


@every_filter
def test_unsorted_irregular_times_with_a_gap(filter):
    ensemble, observed = ring()
    observations = series(observed, [1.7, 0.1, 0.25]) + xr.DataArray([1.7, 0.1, 0.25], dims="time")
    observations = observations.where(np.arange(10) < np.array([[5], [3], [0]]))
    run = ensemble.da.assimilate(DRIFT, observations, filter, seed=0)
    assert run.analysis.time.values.tolist() == [0.1, 0.25, 1.7]
    assert run.diagnostics.observation_count.values.tolist() == [3, 0, 5]
    np.testing.assert_allclose(run.forecast[0], ensemble + 0.1, atol=1e-12)
    np.testing.assert_allclose(run.forecast[2], run.analysis[1] + 1.45, atol=1e-12)
    np.testing.assert_array_equal(run.analysis[1], run.forecast[1])


@every_filter
def test_nan_is_not_observed(filter):
    ensemble, observed = ring()
    with_gaps = observed.where(observed.state < 20)
    with_gaps["error_std"] = xr.where(observed.state < 20, 0.3, np.nan).variable
    close(ensemble.da.update(with_gaps, filter, seed=0), ensemble.da.update(observed[:5], filter, seed=0))
    xr.testing.assert_identical(ensemble.da.update(observed * np.nan, filter), ensemble)


@every_filter
def test_the_order_of_labels_and_dimensions_never_matters(filter):
    ensemble, observed = ring(40, 40)
    expected, rng = ensemble.da.update(observed, filter, seed=0), np.random.default_rng(0)
    shuffled = ensemble.isel(state=rng.permutation(40)).transpose()
    result = shuffled.da.update(observed[rng.permutation(10)], filter, seed=0)
    assert result.dims == shuffled.dims and result.state.equals(shuffled.state)
    xr.testing.assert_identical(result.sortby("state").transpose(), expected)


@every_filter
def test_units_and_offsets_do_not_matter(filter):
    ensemble, observed = ring()
    expected = ensemble.da.update(observed, filter, seed=0)
    scale = xr.DataArray(np.logspace(-6, 6, 40), {"state": ensemble.state})
    sensor_scale = xr.DataArray(np.logspace(4, -4, 10), {"state": observed.state.variable})
    result = ((ensemble + 300) * scale).da.update(
        (observed - 50) * sensor_scale, filter, error_std=0.3 * sensor_scale, seed=0,
        operator=lambda x: ((x / scale)[:, ::4] - 350) * sensor_scale,
    )  # fmt: skip
    close(result / scale - 300, expected, 1e-4 if isinstance(filter, xda.MLEnCMF | xda.LLEnCMF) else 1e-8)


@on_the_globe
def test_unplaceable_stations_give_one_warning_that_counts_them(filter):
    ensemble = globe().sel(longitude=slice(100, 200))
    ensemble = ensemble.where((ensemble.latitude < 35) | (ensemble.longitude < 145))
    observed = stations([281, 279, 280, 280], latitude=[5, 35, 60, 0], longitude=[122, 145, 180, 300])
    with pytest.warns(xda.ObservationWarning, match="2 of 4") as caught:
        result = ensemble.da.update(observed, filter, seed=0)
    assert len(caught) == 1 and result.isnull().equals(ensemble.isnull())
    close(result, ensemble.da.update(observed[:2], filter, seed=0))
    with pytest.raises(ValueError, match="None of the observations"):
        ensemble.da.update(observed[2:], filter)


def test_a_label_that_the_state_lacks_is_left_out():
    ensemble, observed = ring()
    with pytest.warns(xda.ObservationWarning, match="5 of 10"):
        result = ensemble[:, :20].drop_attrs().da.etkf(observed)
    close(result, ensemble[:, :20].da.etkf(observed[:5]))


@on_the_globe
def test_conventions_of_coordinates_and_units(filter):
    ensemble = globe()
    expected = ensemble.da.update(stations([281, 279], latitude=[12, -33], longitude=[190, 355]), filter, seed=0)
    other = ensemble.isel(latitude=slice(None, None, -1)).rename(longitude="lon")
    other = other.assign_coords(lon=other.lon.astype("float32"))
    celsius = stations([7.85, 5.85], lat=[12, -33], longitude=[-170, -5]).assign_attrs(units="°C")
    result = other.da.update(celsius, filter, seed=0)
    np.testing.assert_allclose(result[:, ::-1], expected, atol=1e-6)
    with pytest.raises(ValueError, match="'m/s'.*'K'"):
        other.da.update(celsius.assign_attrs(units="m/s"), filter)


@each(local_filters(xda.GaspariCohn(3)))
def test_a_localization_needs_coordinates(filter):
    ensemble, _ = ring()
    with pytest.raises(ValueError, match="needs coordinates"):
        ensemble.drop_vars("state").da.update(ensemble[0].drop_vars("state"), filter, error_std=1)
    with pytest.raises(ValueError, match="needs a position"):
        ensemble.da.update(xr.DataArray(1.0), filter, operator=lambda x: x.mean("state"), error_std=1)


@each(local_filters(xda.GaspariCohn(2000, vertical=100)))
def test_vertical_localization(filter):
    surface = globe().isel(longitude=slice(8), latitude=slice(8))
    ensemble = xr.Dataset({"t": surface.expand_dims(level=[850.0, 500.0]) + 0, "ps": surface})
    place = {"latitude": [-50], "longitude": [30]}
    aloft = ensemble.da.update(stations([281], level=[850], **place).rename("t"), filter, seed=0)
    assert (aloft.t != ensemble.t).any(["member", "latitude", "longitude"]).values.tolist() == [True, False]
    no_height = ensemble.da.update(stations([281], **place).rename("ps"), filter, seed=0)
    assert (no_height.t != ensemble.t).any(["member", "latitude", "longitude"]).all()
    assert (no_height.t == ensemble.t).isel(latitude=-1, longitude=-1).all()


@each(local_filters(xda.GaspariCohn(3)))
def test_inflation_leaves_unreached_state_alone(filter):
    ensemble, observed = ring()
    observations = series(observed[:1], np.arange(1, 101))
    run = ensemble.da.assimilate(
        lambda x, lead: x, observations, replace(filter, inflation=1.1), seed=0, keep="moments"
    )
    np.testing.assert_array_equal(run.final[:, 6:35], ensemble[:, 6:35])
    assert (run.final[:, 0] != ensemble[:, 0]).all()


@every_filter
def test_inflation_and_relaxation(filter):
    ensemble, observed = ring()
    plain = ensemble.da.update(observed, filter, seed=0)
    xr.testing.assert_identical(ensemble.da.update(observed, replace(filter, inflation=1, relaxation=0), seed=0), plain)
    mean = plain.mean("member")
    close(ensemble.da.update(observed, replace(filter, inflation=1.2), seed=0), (plain - mean) * 1.2 + mean)
    relaxed = ensemble.da.update(observed, replace(filter, relaxation=0.25), seed=0)
    close(relaxed.std("member"), 0.75 * plain.std("member") + 0.25 * ensemble.std("member"))


@every_filter
def test_bounds(filter):
    ensemble, observed = ring()
    rain, filter = (ensemble - 1).clip(0), replace(filter, inflation=1.2)
    assert rain.da.update(observed * 0, filter, seed=0).min() < 0
    assert rain.da.update(observed * 0, filter, seed=0, bounds=(0, None)).min() == 0


@every_filter
def test_degenerate_problems(filter):
    ensemble, _ = ring(6)
    ensemble = ensemble.where(ensemble.state != 4, 0.7)
    everywhere = stations(np.tile(ensemble[0], 2), state=np.tile(ensemble.state, 2))
    result = ensemble.da.update(everywhere, filter, seed=0)
    assert np.isfinite(result).all()
    np.testing.assert_allclose(result[:, 4], 0.7, atol=1e-12)
    assert result.da.score(ensemble[0]).rmse < ensemble.da.score(ensemble[0]).rmse
    close(xr.ones_like(ensemble).da.update(everywhere * 0 + 1.1, filter, seed=0), xr.ones_like(ensemble), 1e-12)


@pytest.mark.parametrize("method", ["enkf", "etkf", "eakf"])
def test_two_sensors_at_one_place_are_one_better_sensor(method):
    ensemble, _ = ring()
    two = getattr(ensemble.da, method)(stations([1, 2], state=[3, 3], error_std=0.3))
    one = getattr(ensemble.da, method)(stations([1.5], state=[3], error_std=0.3 / 2**0.5))
    close(two.mean("member"), one.mean("member"))


@every_filter
@pytest.mark.parametrize(
    ("options", "message"),
    [
        *(({"error_std": bad}, "error_std") for bad in (0, -1.0, np.nan, "1")),
        ({"eror_std": 1}, "eror_std.*error_std"),
        ({"error_std": 1, "noise": xda.Gaussian(covariance=1)}, "either"),
        ({"seed": -1}, "seed"),
        ({"iterations": 0}, "iterations"),
        ({"bounds": (1, 0)}, "bounds"),
        ({"member_dim": "draw"}, "member_dim"),
        ({"batch_dims": ["case"]}, "batch_dims"),
        ({"inflation": 1.1}, "option of the filter"),
    ],
)
def test_bad_options_are_named(filter, options, message):
    ensemble, observed = ring()
    with pytest.raises((ValueError, TypeError), match=message):
        ensemble.da.update(observed, filter, **options)


@every_filter
def test_bad_ensembles(filter):
    ensemble, observed = ring()
    with pytest.raises(ValueError, match="2 members"):
        ensemble[:1].da.update(observed, filter)
    holed = ensemble.copy()
    holed[3, 17] = np.nan
    with pytest.raises(ValueError, match="state=17.*member=3"):
        holed.da.update(observed, filter)


@every_filter
def test_a_wild_observation(filter):
    ensemble, observed = ring()
    wild = observed.where(observed.state != 8, 100.0)
    with pytest.warns(xda.ObservationWarning, match="far outside.*state=8"):
        assert np.isfinite(ensemble.da.update(wild, filter, seed=0)).all()
    with pytest.warns(xda.ObservationWarning, match="dropped 1 "):
        run = ensemble.da.analyse(wild, filter, outlier_threshold=6, seed=0)
    assert run.diagnostics.observation_state[run.diagnostics.rejected == 1].values.tolist() == [8]
    close(run.analysis, ensemble.da.update(observed.drop_sel(state=8), filter, seed=0))


@every_filter
def test_a_lost_track_warns_with_a_remedy(filter):
    ensemble, observed = ring()
    observations = series(observed * 0 + 2, np.arange(1, 21))
    with pytest.warns(xda.DivergenceWarning, match="inflation"):
        (ensemble * 1e-3).da.assimilate(lambda x, lead: x, observations, filter, seed=0)


@pytest.mark.parametrize("fault", ["overflow", "raise"])
def test_a_failing_model_loses_no_cycles(fault):
    def step(x, t, dt, number):
        if t >= 699 and fault == "raise" and 3 in number:
            raise ZeroDivisionError("boom")
        return np.where((t >= 699) & (number == 3), np.inf, x)

    ensemble, observed = ring()
    observations, model = series(observed, np.arange(1, 1001)), xda.StepModel(step, {"number": np.arange(40)})
    with pytest.raises(xda.ModelError, match="time 700.*member 3") as caught:
        ensemble.da.assimilate(model, observations, xda.EnKF(), seed=0)
    finished = ensemble.da.assimilate(model, observations[:699], xda.EnKF(), seed=0)
    xr.testing.assert_identical(caught.value.run.analysis, finished.analysis)
    xr.testing.assert_identical(caught.value.run.final, finished.final)


def mixed_dataset():
    p, observed = (item.rename(state="x") for item in ring(size=12))
    u = (p * xr.DataArray([1.0, -2.0], {"y": [0.0, 1.0]})).transpose("x", "member", "y")
    dataset = xr.Dataset({"u": u.assign_attrs(grid_mapping="crs"), "p": p, "time_bnds": ("bnds", [0.0, 1.0]), "crs": 0})
    return dataset.assign_coords(time=0.5).assign_attrs(title="mixed"), observed.to_dataset(name="p")


@every_filter
def test_variables_on_different_grids_are_updated_together(filter):
    dataset, observed = mixed_dataset()
    before = dataset.copy(deep=True)
    result = dataset.da.update(observed, filter, seed=0)
    xr.testing.assert_identical(dataset, before)
    xr.testing.assert_identical(result.drop_vars(["u", "p"]), dataset.drop_vars(["u", "p"]))
    assert list(result) == list(dataset) and result.u.dims == dataset.u.dims and result.u.attrs == dataset.u.attrs
    assert xr.corr(result.u.isel(y=0) - dataset.u.isel(y=0), result.p - dataset.p) > 0.9


@every_filter
def test_packed_input_saves_unharmed(filter, tmp_path):
    ensemble, observed = ring()
    packing = {"dtype": "int8", "scale_factor": np.float32(0.1), "add_offset": np.float32(0), "_FillValue": -128}
    ensemble.rename("q").assign_attrs(long_name="q").to_netcdf(tmp_path / "in.nc", encoding={"q": packing})
    packed = xr.load_dataarray(tmp_path / "in.nc")
    result = packed.da.update(observed, replace(filter, inflation=500), seed=0)
    assert result.dtype == np.float32 and result.attrs == {"long_name": "q"} and abs(result).max() > 12.8
    result.to_netcdf(tmp_path / "out.nc")
    xr.testing.assert_identical(xr.load_dataarray(tmp_path / "out.nc"), result)


@every_filter
def test_member_chunks_and_runs_are_lazy(filter):
    ensemble, observed = ring()
    runs = ensemble.expand_dims(run=["a", "b"])
    with no_computing():
        lazy = runs.chunk(member=1, run=1).da.update(observed.chunk(), filter, seed=0)
    xr.testing.assert_identical(lazy.compute(), runs.da.update(observed, filter, seed=0))


@every_filter
def test_results_save_with_options_at_none(filter, tmp_path):
    dataset, observed = mixed_dataset()
    nothing = dict.fromkeys(["error_std", "noise", "operator", "seed", "store", "bounds", "window"])
    run = dataset.da.assimilate(lambda x, lead: x, observed.expand_dims(time=[1.0, 2.0]), filter, **nothing)
    for name, result in {**vars(run), "score": run.score(dataset.isel(member=0).drop_vars("time"))}.items():
        if isinstance(result, xr.Dataset):
            result.to_netcdf(tmp_path / f"{name}.nc")
            with warnings.catch_warnings(action="ignore"):
                result.to_zarr(tmp_path / f"{name}.zarr")
            xr.testing.assert_equal(xr.load_dataset(tmp_path / f"{name}.nc"), result)


def test_the_accessor_keeps_no_state():
    ensemble, observed = ring()
    first = ensemble.da.etkf(observed)
    ensemble += 5
    close(ensemble.da.etkf(observed + 5), first + 5)
    ensemble["state"] = ensemble.state + 100
    close(
        ensemble.da.etkf(observed.assign_coords(state=observed.state + 100) + 5).drop_vars("state"),
        (first + 5).drop_vars("state"),
    )


@pytest.mark.parametrize("name", ["realization", "number", "member_id", "ens", "marked", "given"])
def test_the_users_member_name_comes_back(name):
    ensemble, observed = ring()
    renamed = ensemble.rename(member=name)
    if name == "marked":
        renamed[name] = (name, np.arange(40), {"standard_name": "realization"})
    result = renamed.da.enkf(observed, seed=0, member_dim=name if name == "given" else None)
    assert result.dims == (name, "state")
    np.testing.assert_array_equal(result, ensemble.da.enkf(observed, seed=0))


def test_a_request_too_large_for_memory_is_refused_at_once():
    huge = xr.DataArray(np.broadcast_to(0.0, (40, 10**8)), dims=("member", "x"))
    with pytest.raises(MemoryError, match="localization="):
        huge.da.ml_encmf(xr.DataArray(1.0), operator=lambda x: x[:, 0], error_std=1)
    ensemble, observed = ring(4000, 4000)
    with pytest.raises(MemoryError, match="keep='moments'"):
        ensemble.da.assimilate(DRIFT, observed.expand_dims(time=np.arange(10_000)), xda.EnKF())
