"""What all panels share: computing them together, colours, lines and legends."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xda.diagnostics.plots.axis import Scale
from xda.diagnostics.plots.text import PLAIN, name_of
from xda.diagnostics.plots.view import View

if TYPE_CHECKING:
    from matplotlib.axes import Axes

ENSEMBLE, TRUTH, OBSERVED = "tab:blue", "black", "tab:orange"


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


def add_legend(ax: Axes, columns: int = 4) -> None:
    """In room made above the data: the search for the best place is slow, and finds none in a full plot."""
    low, high = ax.get_ylim()
    rows = -(-len(ax.get_legend_handles_labels()[0]) // columns)
    ax.set_ylim(low, high + (0.03 + 0.1 * rows) * (high - low))
    ax.legend(loc="upper center", ncols=columns, fontsize="small", frameon=False, columnspacing=1.2)


def drawn_part(view: View, array: xr.DataArray) -> xr.DataArray:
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


def add_line(ax: Axes, scale: Scale, series: xr.DataArray, **style: Any) -> None:
    x = scale(series[scale.coordinate.name].values)
    order = np.argsort(x)
    ax.plot(x[order], series.values[order], **{"marker": "." if series.size < 10 else None, **style})


def like(template: xr.DataArray, values: xr.DataArray) -> xr.DataArray:
    """The values with all of the template's dimensions and coordinates."""
    values = values.squeeze([dim for dim in values.dims if dim not in template.dims], drop=True)
    return xr.DataArray(values.variable.set_dims(template.sizes), template.coords)


def about(subject: str, view: View) -> str:
    return f"{subject} of {name}" if (name := name_of(view.whole)) else subject
