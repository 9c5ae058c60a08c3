"""The figures of the paper's experiments."""

from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xda.studies.paper_tables import CASES, TITLES


def _figure(columns: int = 1) -> tuple[Any, Any]:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(1.5 + 4 * columns, 3.8), layout="constrained")
    return figure, figure.subplots(1, columns)


def draw_one_dimensional(result: xr.Dataset, folder: Path) -> None:
    """The maps, the conditional variance, and the analyses beside the posterior."""
    names = result["filter"].values
    figure, ax = _figure()
    for name in names:
        ax.plot(result.y, result.estimate.sel({"filter": name}), label=name)
    ax.plot(result.y, result.exact_map, "k:", label="quadrature")
    ax.set(xlabel="observation y", ylabel="conditional mean of q")
    ax.legend()
    figure.savefig(folder / "1d-conditional-mean.png", dpi=120)

    figure, ax = _figure()
    ax.hist(result.conditional_variance, 60, density=True, color="0.75", label="Var(q | y), by quadrature")
    for number, name in enumerate(names):
        variance = result.analysis.sel({"filter": name}).var("member").mean()
        ax.axvline(
            variance, color=f"C{number}", linestyle=["-", "-", "--"][number], label=f"{name}: {float(variance):.2f}"
        )
    ax.set(xlabel="variance", ylabel="density")
    ax.legend()
    figure.savefig(folder / "1d-variance.png", dpi=120)

    figure, axes = _figure(result.sizes["observed"])
    for ax, observed in zip(axes, result.observed.values, strict=True):
        one = result.sel(observed=observed)
        edges = float(one.exact_mean) + np.linspace(-3, 3, 91)
        for name in names:
            ax.hist(one.analysis.sel({"filter": name}), edges, density=True, histtype="step", label=name)
        ax.plot(one.q, one.exact_density, "k:", label="posterior")
        ax.set(xlim=edges[[0, -1]], xlabel="q", title=f"y = {observed:g}")
    axes[0].set_ylabel("density")
    axes[0].legend()
    figure.savefig(folder / "1d-posteriors.png", dpi=120)


def draw_map_errors(errors: xr.DataArray, folder: Path) -> None:
    figure, axes = _figure(errors.sizes["case"])
    for ax, case in zip(axes, errors.case.values, strict=True):
        for name in errors["filter"].values:
            ax.plot(errors.members, errors.sel({"case": case, "filter": name}), "o-", label=TITLES[name])
        ax.set(xlabel="members", ylabel="RMS error of the conditional mean", title=CASES[case].title, ylim=(0, None))
    axes[0].legend()
    figure.savefig(folder / "conditional-mean-error.png", dpi=120)
