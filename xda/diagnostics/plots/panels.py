"""Each picture as the small arrays that it needs, still lazy, and a function that draws them."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xda.diagnostics.alignment import mean_and_spread
from xda.diagnostics.plots.axis import Scale
from xda.diagnostics.plots.fields import Plane, diverging, geographic
from xda.diagnostics.plots.text import PLAIN, label_of, name_of, with_units
from xda.diagnostics.plots.view import View
from xda.diagnostics.scores import score
from xda.labels.names import Labelled
from xda.support.checks import check_number

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ENSEMBLE, _TRUTH, _OBSERVED = "tab:blue", "black", "tab:orange"
_MOST_BARS, _MOST_ERROR_BARS = 25, 60


@dataclass(frozen=True)
class Panel:
    title: str
    arrays: dict[str, xr.DataArray]
    draw: Callable[..., None]  # called with the axes, and the computed arrays by name

    def show(self, ax: Axes | None) -> Axes:
        return show([self], None if ax is None else [ax])[0]


def show(panels: Sequence[Panel], axes: Sequence[Axes] | None) -> list[Axes]:
    """Compute all panels in one pass, since each pass repeats a lazy assimilation, and draw them."""
    # One Dataset has one task graph. Names of their own keep the arrays' dimensions from being aligned.
    bundle = xr.Dataset(
        {
            f"{number} {name}": ([f"{number} {name} {dim}" for dim in array.dims], array.data)
            for number, panel in enumerate(panels)
            for name, array in panel.arrays.items()
        }
    ).compute()
    axes = _new_axes(len(panels)) if axes is None else axes
    for number, (panel, ax) in enumerate(zip(panels, axes, strict=True)):
        arrays = {name: item.copy(data=bundle[f"{number} {name}"].values) for name, item in panel.arrays.items()}
        panel.draw(ax, **arrays)
        ax.set_title(panel.title, fontsize="medium", **PLAIN)
    return list(axes)


def _new_axes(count: int) -> list[Axes]:
    import matplotlib.pyplot as plt

    columns, rows = min(count, 2), -(-count // 2)
    figure = plt.figure(figsize=(7.5, 3.6) if count == 1 else (11.5, 3.3 * rows), layout="constrained")
    return [figure.add_subplot(rows, columns, number + 1) for number in range(count)]


def _legend(ax: Axes, columns: int = 4) -> None:
    """In room made above the data: the search for the best place is slow, and finds none in a full plot."""
    low, high = ax.get_ylim()
    rows = -(-len(ax.get_legend_handles_labels()[0]) // columns)
    ax.set_ylim(low, high + (0.03 + 0.1 * rows) * (high - low))
    ax.legend(loc="upper center", ncols=columns, fontsize="small", frameon=False, columnspacing=1.2)


def _drawn(view: View, array: xr.DataArray) -> xr.DataArray:
    """Without the dimensions that are held at one label."""
    array = array.squeeze([dim for dim in array.dims if dim not in view.dims and dim != view.member])
    # A row of a curvilinear grid is a section, not scattered cells.
    return array.drop_vars(
        [
            name
            for name, item in array.coords.items()
            if name in view.whole.coords and view.whole[name].ndim > item.ndim > 0
        ]
    )


def _is_map(view: View) -> bool:
    return len(view.dims) == 2 or (len(view.dims) == 1 and geographic(_drawn(view, view.mean)) is not None)


def _line(ax: Axes, scale: Scale, series: xr.DataArray, **style: Any) -> None:
    x = scale(series[scale.coordinate.name].values)
    order = np.argsort(x)
    ax.plot(x[order], series.values[order], **{"marker": "." if series.size < 10 else None, **style})


def _points(observed: xr.DataArray, names: Sequence[Hashable]) -> list[np.ndarray]:
    """The observed values and these coordinates of theirs, flat and without the missing."""
    if lacking := [name for name in names if name not in observed.coords]:
        raise ValueError(
            f"Expected observations with the coordinates {lacking} to draw them at, but they have none like that. "
            "Add them with assign_coords, or leave the observations out."
        )
    present = np.isfinite(observed.values)
    columns = (observed.coords[name].variable.set_dims(observed.sizes).values for name in names)
    return [observed.values[present], *(column[present] for column in columns)]


def ensemble(view: View, truth: Labelled | None, observations: Labelled | None, level: float) -> Panel:
    """A histogram, a band along one dimension, or a map of the mean."""
    check_number("level", level, most=1)
    space = [dim for dim in view.dims if dim not in (view.time, "run")]
    surplus = [dim for dim in view.dims if dim == "run" and len(view.dims) > 1] + space[:-2]
    if view.time in view.dims and space:
        surplus += space if len(space) == 1 else [view.time]
    view.refuse(surplus, "one dimension to draw along, or the two of a map")
    members, mean = _drawn(view, view.selected), _drawn(view, view.mean)
    arrays = {}
    if truth is not None:
        ours, theirs = view.paired(truth)
        arrays["truth"] = _drawn(view, _like(ours.isel({view.member: 0}, drop=True), theirs))
    if (observed := view.observed(observations)) is not None:
        arrays["observed"] = observed
    label = label_of(view.whole)

    if _is_map(view):

        def draw_map(ax: Axes, mean: xr.DataArray, truth: Any = None, observed: Any = None) -> None:
            plane = Plane(mean)
            cells = plane.fill(ax, mean, label)
            if truth is not None:
                plane.outline(ax, truth)
            if observed is not None:
                values, x, y = _points(observed, plane.names)
                size = np.clip(3000 / max(values.size, 1), 2, 45)
                ax.scatter(
                    plane.x(x), plane.y(y), size, values, cmap=cells.cmap, norm=cells.norm,
                    edgecolors="white", linewidths=size / 40, zorder=3, label="observations",
                )  # fmt: skip

        extras = [
            text for name, text in (("truth", "truth (lines)"), ("observed", "observations (dots)")) if name in arrays
        ]
        if mean.ndim == 1 and arrays.pop("truth", None) is not None:
            extras.pop(0)
        return Panel(view.title(", ".join(["Ensemble mean", *extras])), {"mean": mean, **arrays}, draw_map)

    subject = view.title("Ensemble" if truth is None else "Ensemble and truth")
    if not view.dims:
        return Panel(subject, {"members": members, **arrays}, lambda ax, **found: _histogram(ax, label, **found))

    def draw_band(ax: Axes, mean: Any, low: Any, high: Any, truth: Any = None, observed: Any = None) -> None:
        scale = Scale(mean[view.dims[0]])
        x = scale(scale.coordinate.values)
        order = np.argsort(x)
        _line(ax, scale, mean, color=_ENSEMBLE, label="mean")
        band = {"color": _ENSEMBLE, "alpha": 0.25, "linewidth": 0, "label": f"{100 * level:g}% interval"}
        ax.fill_between(x[order], low.values[order], high.values[order], **band)  # type: ignore[arg-type]
        if truth is not None:
            _line(ax, scale, truth, color=_TRUTH, linewidth=1, linestyle="--", label="truth")
        if observed is not None and observed.notnull().any():
            # Many error bars would hide the band.
            bars = ["error_std"] if "error_std" in observed.coords and observed.count() <= _MOST_ERROR_BARS else []
            values, places, *errors = _points(observed, [*view.dims, *bars])
            ax.errorbar(
                scale(places), values, errors[0] if errors else None, fmt="o", markersize=3, elinewidth=0.8,
                color=_OBSERVED, label="observations",
            )  # fmt: skip
        scale.label(ax, "x")
        ax.set_ylabel(label, **PLAIN)
        _legend(ax)

    low, high = _interval(members, view.member, level)
    return Panel(subject, {"mean": mean, "low": low, "high": high, **arrays}, draw_band)


def _like(template: xr.DataArray, values: xr.DataArray) -> xr.DataArray:
    """The values with all of the template's dimensions and coordinates."""
    values = values.squeeze([dim for dim in values.dims if dim not in template.dims], drop=True)
    return xr.DataArray(values.variable.set_dims(template.sizes), template.coords)


def _interval(members: xr.DataArray, dim: Hashable, level: float) -> tuple[xr.DataArray, xr.DataArray]:
    if dim == "moment":
        from scipy.special import ndtri

        mean, spread = mean_and_spread(members, dim)
        return mean - ndtri((1 + level) / 2) * spread, mean + ndtri((1 + level) / 2) * spread
    whole = members if members.chunks is None else members.chunk({dim: -1})
    low, high = whole.quantile([(1 - level) / 2, (1 + level) / 2], [dim], skipna=False)
    return low, high


def _histogram(ax: Axes, label: str, members: xr.DataArray, truth: Any = None, observed: Any = None) -> None:
    if members.isnull().all():
        raise ValueError("Expected members to draw, but this cell is masked (NaN). Select another.")
    if "moment" in members.dims:
        mean, spread = (float(item) for item in mean_and_spread(members, "moment"))
        z = np.linspace(-4, 4, 201)
        density = np.exp(-z * z / 2) / (np.sqrt(2 * np.pi) * (spread or np.nan))
        ax.fill_between(mean + spread * z, density, color=_ENSEMBLE, alpha=0.5, label="Gaussian of mean and spread")
    else:
        bins = int(np.clip(np.sqrt(members.size), 5, 60))
        ax.hist(members.values, bins, density=True, color=_ENSEMBLE, alpha=0.5, label="members")
    if truth is not None:
        ax.axvline(float(truth), color=_TRUTH, linestyle="--", ymax=0.88, label="truth")
    for number, value in enumerate([] if observed is None else _points(observed, [])[0]):
        ax.axvline(value, color=_OBSERVED, ymax=0.88, label=None if number else "observations")
    ax.set_xlabel(label, **PLAIN)
    ax.set_ylabel("probability density")
    _legend(ax)


def scores(views: dict[str, View], truth: Labelled | None, weights: Any) -> Panel:
    """RMSE and spread over time, for each of some ensembles; the first stands out."""
    first = next(iter(views.values()))
    if first.time not in first.whole.dims:
        raise ValueError(
            f"Expected a {first.time!r} dimension to draw the scores along, but found {first.whole.dims}. "
            "For one time, use score(truth) or plot.error(truth)."
        )
    first.refuse([dim for dim in first.dims if dim == "run"], "one run")
    arrays: dict[str, xr.DataArray] = {}
    for prefix, view in views.items():
        # The spread does not depend on the truth, so without one the mean stands in.
        ours, theirs = (view.selected, view.mean) if truth is None else view.paired(truth)
        found = score(ours, theirs, per_time=True, weights=weights, member_dim=view.member)
        found = found.squeeze([dim for dim in found.dims if dim != view.time])
        arrays |= {} if truth is None else {f"{prefix} RMSE".strip(): found.rmse}
        arrays[f"{prefix} spread".strip()] = found.spread

    def draw(ax: Axes, **curves: xr.DataArray) -> None:
        scale = Scale(first.selected[first.time])
        for name, curve in curves.items():
            main = name.startswith(next(iter(views)))
            style = {"linewidth": 1.4, "zorder": 3} if main else {"linewidth": 0.8, "alpha": 0.4}
            _line(ax, scale, curve, color=_TRUTH if name.endswith("RMSE") else _ENSEMBLE, label=name, **style)
        scale.label(ax, "x")
        ax.set_ylabel(with_units("spread" if truth is None else "RMSE, spread", first.whole), **PLAIN)
        ax.set_ylim(bottom=0)
        _legend(ax, columns=2)

    return Panel(first.title(_about("Spread" if truth is None else "RMSE and spread", first)), arrays, draw)


def rank_histogram(view: View, truth: Labelled) -> Panel:
    members, true = view.paired(truth)
    members, dim, subject = members.reset_coords(drop=True), view.member, view.title(_about("Rank histogram", view))

    def bars(ax: Axes, edges: np.ndarray, counts: np.ndarray, label: str) -> None:
        if not counts.sum():
            raise ValueError("Expected cells where both the ensemble and the truth are known, but all are NaN.")
        widths = np.diff(edges)
        heights = counts / counts.sum() * widths.sum() / widths
        ax.bar(edges[:-1], heights, widths, align="edge", color=_ENSEMBLE, alpha=0.6, edgecolor="white")
        ax.axhline(1, color=_TRUTH, linewidth=1, linestyle="--")
        ax.set(xlabel=label, ylabel="frequency relative to flat")

    def draw_gaussian(ax: Axes, z: xr.DataArray) -> None:
        from scipy.special import ndtr

        counts, edges = np.histogram(ndtr(z.values[~np.isnan(z.values)]), 20, (0, 1))
        bars(ax, edges, counts, "Gaussian probability below the truth")

    def draw_ranks(ax: Axes, below: xr.DataArray, tied: xr.DataArray) -> None:
        known, ranks = below.notnull().values, members.sizes[dim] + 1
        first, span = below.values[known].astype(int), tied.values[known] + 1
        # A truth that equals some members is shared evenly among the ranks that it could take.
        steps = np.bincount(first, 1 / span, ranks + 1) - np.bincount(first + span, 1 / span, ranks + 1)
        edges = np.linspace(0, ranks, min(ranks, _MOST_BARS) + 1).round().astype(int)
        bars(ax, edges - 0.5, np.add.reduceat(steps.cumsum()[:ranks], edges[:-1]), "members below the truth")
        ax.locator_params(axis="x", integer=True)

    if dim == "moment":
        mean, spread = mean_and_spread(members, dim)
        return Panel(subject, {"z": (true - mean) / spread.clip(min=1e-30)}, draw_gaussian)
    departures = members - true
    below = (departures < 0).sum([dim]).where(departures.notnull().all([dim]))
    return Panel(subject, {"below": below, "tied": (departures == 0).sum([dim])}, draw_ranks)


def error(view: View, truth: Labelled) -> Panel:
    return _difference(view, view.paired(truth), "Error", "mean − truth")


def increment(view: View, prior: View) -> Panel:
    return _difference(view, view.paired(prior.mean, "prior"), "Increment", "analysis − prior mean")


def _difference(view: View, both: tuple[xr.DataArray, xr.DataArray], subject: str, label: str) -> Panel:
    mean = mean_and_spread(both[0], view.member)[0]
    difference = mean.copy(data=mean.data - _like(mean, both[1]).data)
    # The labels that both have may be fewer than those selected.
    shared = View(difference, None, {}, view.variables)
    return _field(shared, _drawn(view, difference), _about(subject, view), with_units(label, view.whole), None)


def network_weight(view: View, subject: str) -> Panel:
    weight, label = _drawn(view, view.selected), "weight of the network's correction"
    if len(view.dims) > 2 and view.time in view.dims:
        weight, label = weight.mean([view.time]), f"time mean of the\n{label}"
        view = view.showing(view.whole.isel({view.time: 0}, drop=True), None)
    return _field(view, weight, subject, label, (0, 1))


def _field(view: View, field: xr.DataArray, subject: str, label: str, limits: tuple[float, float] | None) -> Panel:
    """One bar, a line or a picture. Without limits, the values are departures from zero."""
    surplus = sorted(view.dims, key=lambda dim: (dim != "run", dim != view.time))[:-2]
    view.refuse(surplus, "at most two dimensions to draw")
    field = field.squeeze()

    def draw(ax: Axes, field: xr.DataArray) -> None:
        if field.ndim == 2 or geographic(field):
            colours = diverging(field) if limits is None else {"cmap": "Blues", "vmin": limits[0], "vmax": limits[1]}
            Plane(field).fill(ax, field, label, **colours)
            return
        if field.ndim:
            scale = Scale(field[field.dims[0]])
            _line(ax, scale, field, color=_ENSEMBLE)
            scale.label(ax, "x")
        else:
            ax.bar([0], [float(field)], 0.3, color=_ENSEMBLE)
            ax.set(xticks=[], xlim=(-1, 1))
        ax.axhline(0, color="0.6", linewidth=0.8, zorder=0)
        ax.set_ylabel(label, **PLAIN)
        if limits is not None:
            ax.set_ylim(limits[0] - 0.03, limits[1] + 0.03)

    return Panel(view.title(subject), {"field": field}, draw)


def innovation_ratio(view: View) -> Panel:
    def draw(ax: Axes, ratio: xr.DataArray) -> None:
        scale = Scale(ratio[view.time])
        _line(ax, scale, ratio, color=_ENSEMBLE, linewidth=1)
        ax.axhline(1, color=_TRUTH, linewidth=1, linestyle="--")
        scale.label(ax, "x")
        ax.set(ylabel="squared innovation / expected", ylim=(0, None))

    subject = view.title("Innovation ratio: near 1 when the spread is honest")
    return Panel(subject, {"ratio": _drawn(view, view.selected)}, draw)


def _about(subject: str, view: View) -> str:
    return f"{subject} of {name}" if (name := name_of(view.whole)) else subject
