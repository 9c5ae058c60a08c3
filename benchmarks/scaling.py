"""Time and memory of one localized analysis as the grid grows."""

import numpy as np
import xarray as xr

import xda
from benchmarks.timing import in_new_process, peak_gigabytes, timed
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


def analyse(name: str, values: int, count: int, threads: int) -> dict[str, float]:
    """With `threads`, in 8 chunks under Dask."""

    def work(ensemble: xr.DataArray, observed: xr.DataArray, taper: xda.GaspariCohn) -> xr.DataArray:
        if threads:
            ensemble = ensemble.chunk(latitude=-(-ensemble.sizes["latitude"] // 8))
        return ensemble.da.update(observed, FILTERS[name](localization=taper), seed=0).compute(num_workers=threads or 1)

    ensemble, _, observed, taper = problem(2500, 2500 * count // values, seed=1)
    work(ensemble, observed, taper)  # compiles
    ensemble, truth, observed, taper = problem(values, count, seed=0)
    seconds, analysis = timed(lambda: work(ensemble, observed, taper))
    memory = peak_gigabytes()
    before, after = (
        float(((item.mean("member", skipna=False) - truth) ** 2).mean()) ** 0.5 for item in (ensemble, analysis)
    )
    return {"seconds": seconds, "memory": memory, "error": after / before}


def table(rows: list[tuple[str, int, int, int]]) -> str:
    lines, last = (
        [
            [
                "Filter",
                "Values",
                "Observations",
                "Threads",
                "Seconds",
                "Against the row above",
                "Peak GB",
                "RMSE / prior's",
            ]
        ],
        None,
    )
    for row in rows:
        result = in_new_process(analyse, *row)
        change = f"× {result['seconds'] / last[1]:.2f}" if last and last[0] == row[0] else ""
        last = row[0], result["seconds"]
        lines.append(
            [
                row[0],
                f"{row[1]:,}",
                f"{row[2]:,}",
                f"{row[3]}, chunked" if row[3] else "1",
                f"{result['seconds']:.2f}",
                change,
                f"{result['memory']:.2f}",
                f"{result['error']:.2f}",
            ]
        )
    return markdown(lines)


def kalman() -> str:
    """The localized EnKF and the LETKF on large grids, 40 members"""
    enkf = [("EnKF", 10**5, 10**3, 0), ("EnKF", 10**6, 10**4, 0)]
    return table([*enkf, ("LETKF", 10**5, 10**4, 0), *(("LETKF", 10**6, 10**5, threads) for threads in range(3))])


def learned() -> str:
    """The ML-EnCMF on large grids, 40 members"""
    return table([("ML-EnCMF", 10**4, 10**2, 0), ("ML-EnCMF", 10**5, 10**3, 0)])


TABLES = [kalman, learned]
