"""Runs the paper's experiments as resumable sweeps, and reports them as Markdown."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import xarray as xr

from xda.filters.base import Filter
from xda.studies.paper_figures import draw_map_errors, draw_one_dimensional
from xda.studies.paper_maps import map_errors, one_dimensional
from xda.studies.paper_tables import CASES, ROWS, TITLES, measure, standard_error, table_filter
from xda.studies.sweep import sweep
from xda.support.tables import markdown

EXPERIMENTS = ("1d", *CASES, "map-error")


@dataclass(frozen=True)
class Reproduction:
    """How to run: where results go, how thoroughly, and on how many processes."""

    folder: Path
    quick: bool = False
    full_training: bool = False
    workers: int = 1
    rows: Sequence[str] = ROWS

    def run(self, experiment: str) -> str:
        self.folder.mkdir(parents=True, exist_ok=True)
        if experiment == "1d":
            return self._one_dimensional()
        return self._map_errors() if experiment == "map-error" else self._table(experiment)

    def _store(self, name: str, trains: bool) -> Path:
        return self.folder / "stores" / (name + "-quick" * self.quick + "-full" * (self.full_training and trains))

    def measure(self, name: str, case: str, settings: Mapping[Any, tuple[int, Filter]], **fixed: Any) -> xr.Dataset:
        """The scores of each (members, filter) for each seed, kept under `name`."""
        seeds, cycles = (2, 50) if self.quick else (4, 2000)
        store = self._store(name, trains=name.endswith("ml-encmf"))
        template = dict.fromkeys(("rmse", "spread", "coverage", "crps", "lost"), 0.0)
        study = sweep(
            measure,
            store=store,
            template=template,
            case=case,
            setting=settings,
            seed=range(seeds),
            cycles=cycles,
            **fixed,
        )
        study = compute(study, self.workers, name).assign_attrs(cycles=cycles)
        study.to_netcdf(self.folder / f"{store.name}.nc")
        return study

    def row(self, case: str, row: str, sizes: Sequence[int]) -> xr.Dataset:
        settings = {size: (size, table_filter(case, row, size, self.full_training)) for size in sizes}
        return self.measure(f"{case}-{row}", case, settings)

    def _table(self, name: str) -> str:
        case = CASES[name]
        sizes = case.members[::4] if self.quick else case.members
        lines = [["Filter", "N", "RMSE", "Paper", "Change", "Spread", "Paper", "Coverage", "Paper", "Lost"]]
        for row in self.rows:
            study = self.row(name, row, sizes)
            for size in sizes:
                cell = study.sel(setting=size)
                mean = cell.drop_vars("failure").mean("seed", skipna=False)
                published = case.published["ml-encmf" if row == "default" else row]
                rmse, spread, coverage = (figures[case.members.index(size)] for figures in published)
                lines.append(
                    [
                        TITLES[row], str(size), f"{mean.rmse:.3f} ± {standard_error(cell.rmse):.3f}", f"{rmse:.2f}",
                        f"{mean.rmse / rmse - 1:+.1%}", f"{mean.spread:.2f}", f"{spread:.2f}", f"{mean.coverage:.2f}",
                        f"{coverage:.2f}", f"{mean.lost:.1%}",
                    ]
                )  # fmt: skip
        return f"### {case.title} ({study.sizes['seed']} seeds, {study.cycles} cycles)\n\n{markdown(lines)}"

    def _one_dimensional(self) -> str:
        members = 1000 if self.quick else 10_000
        result = one_dimensional(members, seed=0)
        draw_one_dimensional(result, self.folder)
        lines = [["Method", *(f"Mean at y = {y:g}" for y in result.observed.values), "Variance"]]
        lines.append(
            ["Quadrature", *(f"{m:.3f}" for m in result.exact_mean.values), f"{result.conditional_variance.mean():.3f}"]
        )
        for name in result["filter"].values:
            analysis = result.analysis.sel({"filter": name})
            lines.append(
                [name, *(f"{m:.3f}" for m in analysis.mean("member").values), f"{analysis.var('member').mean():.3f}"]
            )
        return f"### The 1-D problem ({members:,} members)\n\n{markdown(lines)}"

    def _map_errors(self) -> str:
        cycles, reference = (2, 1000) if self.quick else (100, 10_000)
        study = sweep(
            map_errors, store=self._store("map-error", trains=True), case=["lorenz63-0.5", "lorenz63-1"],
            seed=0, cycles=cycles, reference_members=reference, full_training=self.full_training,
        )  # fmt: skip
        errors = compute(study, self.workers, "map-error").error
        draw_map_errors(errors, self.folder)
        lines = [["Case", "Filter", *(f"N = {size}" for size in errors.members.values)]]
        for case in errors.case.values:
            for row in errors["filter"].values:
                lines.append([CASES[case].title, TITLES[row], *(f"{e:.2f}" for e in errors.loc[case, row].values)])
        return (
            f"### Error of the conditional mean ({reference:,} reference members, {cycles} cycles)\n\n{markdown(lines)}"
        )


def compute(study: xr.Dataset, workers: int, title: str) -> xr.Dataset:
    """Run a sweep here, or on processes, which do not share the interpreter's lock."""
    if workers == 1:
        return study.compute(scheduler="synchronous")
    from tqdm.dask import TqdmCallback

    with TqdmCallback(desc=title, leave=False, disable=None):
        return study.compute(scheduler="processes", num_workers=workers, chunksize=1)
