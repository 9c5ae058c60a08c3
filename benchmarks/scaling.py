"""Time and memory of one localized analysis as the grid grows."""

import itertools
import warnings

import numpy as np
import xarray as xr

import xda
from benchmarks.timing import compare, in_new_process, peak_gigabytes, timed
from xda.support.tables import markdown

FILTERS = {"EnKF": xda.EnKF, "LETKF": xda.ETKF, "ML-EnCMF": xda.MLEnCMF}
CELL_KM = 3.0


def problem(values: int, count: int, seed: int) -> tuple[xr.DataArray, xr.DataArray, xr.DataArray, xda.GaspariCohn]:
    """A square of the sphere with smooth random fields, and stations of which about 20 reach each cell."""
    from scipy.ndimage import gaussian_filter

    side, rng = round(values**0.5), np.random.default_rng(seed)
    half_width = np.sqrt(20 * values / count / np.pi) / 2
    fields = np.empty((41, side, side))
    for field in fields:
        field[:] = gaussian_filter(rng.standard_normal((side, side)), half_width / 3, mode="wrap", truncate=2.5)
        field /= field.std()
    degrees = (np.arange(side) - side / 2) * CELL_KM / 111.2
    ensemble = xr.DataArray(fields, {"latitude": degrees, "longitude": degrees}, ("member", "latitude", "longitude"))
    sites = {
        name: xr.DataArray(rng.uniform(degrees[0], degrees[-1], count), dims="station")
        for name in ("latitude", "longitude")
    }
    observed = ensemble[0].interp(sites) + 0.5 * rng.standard_normal(count)
    return ensemble[1:], ensemble[0], observed.assign_coords(error_std=0.5), xda.GaspariCohn(half_width * CELL_KM)


def analyse(name: str, values: int, count: int) -> dict[str, float]:
    ensemble, _, observed, taper = problem(2500, 2500 * count // values, seed=1)
    ensemble.da.update(observed, FILTERS[name](localization=taper), seed=0)  # compiles
    ensemble, truth, observed, taper = problem(values, count, seed=0)
    seconds, analysis = timed(lambda: ensemble.da.update(observed, FILTERS[name](localization=taper), seed=0))
    memory = peak_gigabytes()
    before, after = (
        float(((item.mean("member", skipna=False) - truth) ** 2).mean()) ** 0.5 for item in (ensemble, analysis)
    )
    return {"seconds": seconds, "memory": memory, "error": after / before}


def table(rows: list[tuple[str, int, int]]) -> str:
    lines = [["Filter", "Values", "Observations", "Seconds", "Against the row above", "Peak GB", "RMSE / prior's"]]
    last: dict[str, float] = {}
    for name, values, count in rows:
        result = in_new_process(analyse, name, values, count)
        change = f"× {result['seconds'] / last[name]:.2f}" if name in last else ""
        last[name] = result["seconds"]
        seconds, memory, error = (f"{result[key]:.2f}" for key in ("seconds", "memory", "error"))
        lines.append([name, f"{values:,}", f"{count:,}", seconds, change, memory, error])
    return markdown(lines)


def kalman() -> str:
    """The localized EnKF and the LETKF on large grids, 40 members"""
    return table([("EnKF", 10**5, 10**3), ("EnKF", 10**6, 10**4), ("LETKF", 10**5, 10**4), ("LETKF", 10**6, 10**5)])


def chunked() -> list[float]:
    """Seconds on one thread and on two, the difference of their results, and peak memory at first and at last."""
    ensemble, _, observed, taper = problem(10**6, 10**5, seed=0)
    calls = itertools.count()

    def work(threads: int, rows: int | None = None) -> np.ndarray:
        # A slightly different half-width each time, so that no neighbour search is reused.
        own = xda.GaspariCohn(taper.half_width - 1e-9 * next(calls))
        with warnings.catch_warnings(action="ignore"):
            lazy = ensemble[:, :rows].chunk(latitude=125).da.etkf(observed, localization=own)
            return lazy.compute(num_workers=threads).values[:, ::10, ::10].copy()

    work(1, rows=10)  # compiles
    work(2)
    memory = peak_gigabytes()
    (one, first), (two, second) = compare(lambda: work(1), lambda: work(2), rounds=3)
    return [one, two, float(abs(first - second).max()), memory, peak_gigabytes()]


def cores() -> str:
    """The LETKF on 10⁶ values with 10⁵ observations, in 8 chunks under Dask"""
    one, two, difference, *memory = in_new_process(chunked)
    return markdown(
        [
            ["One thread, s", "Two threads, s", "Ratio", "Largest difference", "Peak GB", "After six more"],
            [f"{one:.2f}", f"{two:.2f}", f"{one / two:.2f}", f"{difference:.0e}", *map("{:.2f}".format, memory)],
        ]
    )


def learned() -> str:
    """The ML-EnCMF on large grids, 40 members"""
    return table([("ML-EnCMF", 10**4, 10**2), ("ML-EnCMF", 10**5, 10**3)])


TABLES = [kalman, cores, learned]
