"""One number for each cell: the error, the increment, the network's weight."""

from __future__ import annotations

from typing import TYPE_CHECKING

import xarray as xr

from xda.diagnostics.alignment import mean_and_spread
from xda.diagnostics.plots.axis import Scale
from xda.diagnostics.plots.fields import Plane, diverging, geographic
from xda.diagnostics.plots.panels.base import (
    ENSEMBLE,
    Panel,
    about,
    add_line,
    drawn_part,
    like,
)
from xda.diagnostics.plots.text import PLAIN, with_units
from xda.diagnostics.plots.view import View
from xda.labels.names import Labelled

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def error(view: View, truth: Labelled) -> Panel:
    return _difference(view, view.paired(truth), "Error", "mean − truth")


def increment(view: View, prior: View) -> Panel:
    return _difference(view, view.paired(prior.mean, "prior"), "Increment", "analysis − prior mean")


def _difference(view: View, both: tuple[xr.DataArray, xr.DataArray], subject: str, label: str) -> Panel:
    mean = mean_and_spread(both[0], view.member)[0]
    difference = mean.copy(data=mean.data - like(mean, both[1]).data)
    # The labels that both have may be fewer than those selected.
    shared = View(difference, None, {}, view.variables)
    return _field(shared, drawn_part(view, difference), about(subject, view), with_units(label, view.whole), None)


def network_weight(view: View, subject: str) -> Panel:
    weight, label = drawn_part(view, view.selected), "weight of the network's correction"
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
            add_line(ax, scale, field, color=ENSEMBLE)
            scale.label(ax, "x")
        else:
            ax.bar([0], [float(field)], 0.3, color=ENSEMBLE)
            ax.set(xticks=[], xlim=(-1, 1))
        ax.axhline(0, color="0.6", linewidth=0.8, zorder=0)
        ax.set_ylabel(label, **PLAIN)
        if limits is not None:
            ax.set_ylim(limits[0] - 0.03, limits[1] + 0.03)

    return Panel(view.title(subject), {"field": field}, draw)
