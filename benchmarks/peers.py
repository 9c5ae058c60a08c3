"""xda beside DAPPER and NEDAS, on the same truth, observations and first ensemble."""

import contextlib
import importlib
import io
import os
import warnings
from types import SimpleNamespace
from typing import Any

import numpy as np
import xarray as xr

import xda
from benchmarks.timing import compare, timed
from xda.support.checks import require
from xda.support.tables import markdown

# DAPPER's loc_rad is the Gaspari-Cohn half-width over this.
RADIUS_FACTOR = 1.82
HARD = {"interval": 0.4, "observe": {"state": slice(0, None, 2)}, "error_std": 0.5**0.5}
SET_UPS = {
    "sakov2012": ("Lorenz63", xda.Lorenz63(), {"interval": 0.25, "error_std": 2**0.5}),
    "sakov2008": ("Lorenz96", xda.Lorenz96(dt=0.05), {"interval": 0.05, "error_std": 1.0, "initial_std": 0.3}),
    "spantini2019": ("Lorenz96", xda.Lorenz96(dt=0.02), HARD),
}


def quiet_dapper() -> Any:
    """DAPPER with every statistic, plot and progress bar off that it lets one turn off."""
    os.environ.setdefault("MPLBACKEND", "agg")
    with contextlib.redirect_stdout(io.StringIO()):
        dapper = require("dapper", "peers", "This benchmark")
    dapper.rc.comps["error_only"], dapper.rc.liveplotting, dapper.rc.field_summaries = True, False, ["rms"]
    importlib.import_module("dapper.tools.progressbar").disable_progbar = True
    dapper.set_seed(3000)
    return importlib.import_module("dapper.da_methods")


def dapper_run(hmm: Any, method: Any, twin: xda.Twin) -> Any:
    """A function that runs DAPPER's method on the twin, and returns its RMSE at each cycle."""
    hmm.tseq.Ko = twin.truth.sizes["time"] - 1
    hmm.X0 = SimpleNamespace(sample=lambda _: twin.ensemble.values.copy())
    truth = np.zeros((hmm.tseq.K + 1, twin.truth.sizes["state"]))
    truth[hmm.tseq.kko] = twin.truth.values

    def run() -> np.ndarray:
        method.assimilate(hmm, truth, twin.observations.values, liveplots=False)
        return method.stats.err.rms.a

    return run


def race(name: str, count: int, filter: xda.Filter, method: Any, seed: int) -> list[float]:
    """On one twin: DAPPER's seconds and ours, its RMSE and ours, and the seconds of our first call."""
    system, model, settings = SET_UPS[name]
    twin = xda.twin_experiment(model, members=method.N, cycles=count, seed=seed, **settings)
    hmm = importlib.import_module(f"dapper.mods.{system}.{name}").HMM.copy()

    def ours(cycles: int | None = None) -> xda.Run:
        observations = twin.observations[:cycles]
        return twin.ensemble.da.assimilate(model, observations, filter, keep="moments", seed=1, progress=False)

    first, _ = timed(lambda: ours(1))
    (theirs, errors), (own, run) = compare(dapper_run(hmm, method, twin), ours, rounds=3)
    return [theirs, own, errors[count // 10 :].mean(), float(run.score(twin.truth[count // 10 :]).rmse), first]


def cycles() -> str:
    """A whole cycle of assimilate against DAPPER"""
    methods = quiet_dapper()
    taper = xda.GaspariCohn(4 * RADIUS_FACTOR)
    rows = [
        ("sakov2012", 2000, xda.EnKF(inflation=1.01), methods.EnKF("PertObs", N=100, infl=1.01)),
        ("sakov2008", 2000, xda.EnKF(inflation=1.06), methods.EnKF("PertObs", N=40, infl=1.06)),
        (
            "sakov2008",
            2000,
            xda.ETKF(localization=taper, inflation=1.04, rotate=True),
            methods.LETKF(N=7, infl=1.04, loc_rad=4, rot=True),
        ),
        ("spantini2019", 500, xda.EnKF(inflation=1.01), methods.EnKF("PertObs", N=400, infl=1.01)),
        ("spantini2019", 500, xda.ETKF(localization=taper, inflation=1.02), methods.LETKF(N=100, infl=1.02, loc_rad=4)),
    ]
    lines = [
        [
            "Set-up",
            "Filter",
            "N",
            "DAPPER, ms",
            "xda, ms",
            "Ratio",
            "DAPPER's RMSE",
            "xda's RMSE",
            "xda's first call, s",
        ]
    ]
    for name, count, filter, method in rows:
        with warnings.catch_warnings(action="ignore"):
            runs = np.array([race(name, count, filter, method, seed) for seed in range(5)])
        theirs, own = 1000 * np.median(runs[:, :2], axis=0) / count
        errors = (f"{rmse.mean():.3f} ± {rmse.std(ddof=1) / np.sqrt(len(rmse)):.3f}" for rmse in runs.T[2:4])
        lines.append(
            [
                name, "LETKF" if filter.localization else "EnKF", str(method.N), f"{theirs:.2f}", f"{own:.3f}",
                f"{theirs / own:.1f}", *errors, f"{runs[0, 4]:.2f}",
            ]
        )  # fmt: skip
    return markdown(lines)


def large_ring(size: int) -> tuple[xr.DataArray, xr.DataArray, xda.GaspariCohn]:
    """40 members, every tenth value observed, 20 observations within reach of each value."""
    rng, state = np.random.default_rng(0), xr.Variable("state", np.arange(size), {"period": size})
    ensemble = xr.DataArray(rng.standard_normal((41, size)), {"state": state}, ("member", "state"))
    return ensemble[1:], ensemble[0, ::10].assign_coords(error_std=1.0), xda.GaspariCohn(50)


def large_letkf() -> str:
    """One LETKF analysis of a large ring against DAPPER and NEDAS"""
    quiet_dapper()
    from dapper.da_methods.ensemble import local_analyses
    from dapper.tools.localization import nd_Id_localization
    from dapper.tools.matrices import CovMat

    def dapper(ensemble: xr.DataArray, observed: xr.DataArray, taper: xda.GaspariCohn) -> np.ndarray:
        sites, values = observed.state.values, ensemble.values.copy()
        batches, weights = nd_Id_localization((values.shape[1],), (1,), sites)(
            taper.half_width / RADIUS_FACTOR, "x2y", "GC"
        )
        errors = CovMat(np.ones(len(sites)), "diag")
        return local_analyses(values, values[:, sites], errors, observed.values, batches, weights)[0]

    def nedas(ensemble: xr.DataArray, observed: xr.DataArray, taper: xda.GaspariCohn) -> np.ndarray:
        """Its compiled analysis of each point alone: given the neighbours, and without its files and MPI."""
        core = require("NEDAS.assim_tools.assimilators.ETKF.core", "peers", "This benchmark")
        values, seen, y, identity = ensemble.values.copy(), ensemble.values[:, ::10], observed.values, np.eye(40)
        offsets = np.arange(-9, 11)
        factors = np.sqrt(taper(10 * offsets - np.arange(10)[:, None]))
        for i in range(values.shape[1]):
            near = (i // 10 + offsets) % len(y)
            weights = core.ensemble_transform_weights(
                y[near], np.ones(20), seen[:, near], factors[i % 10], identity, False
            )
            values[:, i] = values[:, i] @ weights
        return values

    lines = [["Peer", "Values", "Peer, s", "xda, s", "Ratio", "Largest difference"]]
    for name, peer, size in (("DAPPER", dapper, 50_000), ("NEDAS", nedas, 50_000)):
        ensemble, observed, taper = large_ring(400)
        peer(ensemble, observed, taper), ensemble.da.etkf(observed, localization=taper)
        ensemble, observed, taper = large_ring(size)
        # A slightly different half-width for each peer, so that xda cannot reuse its neighbour search.
        taper = xda.GaspariCohn(taper.half_width - 1e-9 * len(lines))
        (theirs, expected), (own, result) = compare(
            lambda: peer(ensemble, observed, taper),  # noqa: B023
            lambda: ensemble.da.etkf(observed, localization=taper),  # noqa: B023
            rounds=1,
        )
        lines.append(
            [
                name,
                f"{size:,}",
                f"{theirs:.1f}",
                f"{own:.2f}",
                f"{theirs / own:.0f}",
                f"{abs(result - expected).max():.0e}",
            ]
        )
    return markdown(lines)


TABLES = [cycles, large_letkf]
