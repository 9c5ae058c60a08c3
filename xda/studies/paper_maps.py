"""The paper's two studies of the conditional mean itself: the 1-D problem, and the error of its estimators."""

from typing import Any

import numpy as np
import xarray as xr

from xda.accessor import Accessor
from xda.filters.enkf import EnKF
from xda.filters.ll_encmf import LLEnCMF
from xda.filters.ml_encmf import MLEnCMF
from xda.studies.paper_tables import CASES, spun_up, table_filter

_PRIOR_STD, _ERROR_STD = 2.0, 0.5
_TEST_POINTS = 2000


def _sensor(q: Any) -> Any:
    return q * (1 + (q > 0) * (q - 1))


def one_dimensional(members: int, seed: int) -> xr.Dataset:
    """The maps and analyses of three filters for q ~ N(0, 2²), h(q) = q below 0 and q² above; and the exact ones."""
    rng = np.random.default_rng(seed)
    prior = xr.DataArray(_PRIOR_STD * rng.standard_normal(members), dims="member")
    q = xr.DataArray(nodes := np.linspace(-12, 12, 4801), {"q": nodes})
    y = xr.DataArray(values := np.linspace(-6, 20, 131), {"y": values})
    observed = xr.DataArray([-2.0, 0.0, 4.0], {"observed": [-2.0, 0.0, 4.0]})

    def posterior(at: xr.DataArray) -> xr.DataArray:
        density = np.exp(-0.5 * (q / _PRIOR_STD) ** 2 - 0.5 * ((at - _sensor(q)) / _ERROR_STD) ** 2)
        return density / density.integrate("q")  # type: ignore[attr-defined]

    def moment(at: xr.DataArray, power: int) -> xr.DataArray:
        return (posterior(at) * q**power).integrate("q")

    draws = (_sensor(prior) + _ERROR_STD * rng.standard_normal(members)).rename(member="draw")
    filters = {"EnKF": EnKF(), "LL-EnCMF": LLEnCMF(), "ML-EnCMF": MLEnCMF(samples=4 * members)}
    maps = [
        Accessor(prior).conditional_mean(
            xr.DataArray(np.nan), filter, operator=_sensor, error_std=_ERROR_STD, seed=seed
        )
        for filter in filters.values()
    ]
    analyses = [
        xr.concat([phi.apply(xr.DataArray(value)) for value in observed.values], observed.observed) for phi in maps
    ]
    names = xr.DataArray(list(filters), dims="filter")
    return xr.Dataset(
        {
            "estimate": xr.concat([phi(y) for phi in maps], names),
            "analysis": xr.concat(analyses, names),
            "exact_map": moment(y, 1),
            "exact_mean": moment(observed, 1),
            "exact_density": posterior(observed),
            "conditional_variance": moment(draws, 2) - moment(draws, 1) ** 2,
        }
    )


def map_errors(case: str, seed: int, cycles: int, reference_members: int, full_training: bool) -> xr.DataArray:
    """The RMS distance of small ensembles' maps from a large LL-EnCMF's, at values they were not fitted on."""
    setup, rng = CASES[case], np.random.default_rng(seed)
    twin = spun_up(case, reference_members, seed, cycles)
    ensemble, rows = twin.ensemble, ["ll-encmf", "ml-encmf", "default"]
    errors = xr.DataArray(0.0, {"filter": rows, "members": list(setup.members)}, ("filter", "members"), "error")
    for cycle in range(cycles):
        prior, observed = Accessor(ensemble).forecast(setup.model, setup.interval), twin.observations.isel(time=cycle)
        reference = Accessor(prior).conditional_mean(observed, LLEnCMF(), seed=seed)
        shuffled = prior.isel(member=rng.permutation(reference_members))
        held_out = shuffled[max(setup.members) :][:_TEST_POINTS].drop_vars(["member", "time"]).rename(member="draw")
        values = held_out + setup.error_std * rng.standard_normal(held_out.shape)
        exact = reference(values)
        for row in rows:
            for members in setup.members:
                filter = table_filter(case, row, members, full_training)
                phi = Accessor(shuffled[:members]).conditional_mean(observed, filter, seed=seed)
                errors.loc[row, members] += float(((phi(values) - exact) ** 2).mean()) ** 0.5 / cycles
        ensemble = reference.apply(observed)
    return errors
