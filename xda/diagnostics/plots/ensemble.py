"""``ensemble.da.plot``."""

from __future__ import annotations

from collections.abc import Hashable
from typing import TYPE_CHECKING

import xarray as xr

from xda.diagnostics.plots import panels
from xda.diagnostics.plots.view import Selection, View
from xda.labels.names import Labelled, check_labelled

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class EnsemblePlots:
    """The plots of an ensemble, as ``ensemble.da.plot``. Each returns the Matplotlib axes that it drew on.

    Examples
    --------
    >>> ensemble = xr.DataArray(np.eye(3), dims=("member", "x"), name="height", attrs={"units": "m"})
    >>> ensemble.da.plot().get_ylabel()
    'height [m]'
    """

    def __init__(self, ensemble: Labelled) -> None:
        self._ensemble = ensemble

    def __call__(
        self,
        truth: Labelled | None = None,
        observations: Labelled | None = None,
        *,
        level: float = 0.95,
        variable: Hashable | None = None,
        at: Selection | None = None,
        ax: Axes | None = None,
        member_dim: Hashable | None = None,
    ) -> Axes:
        """Draw the ensemble against the truth and the observations.

        One value gives a histogram, one dimension the mean and a central interval, and a map the mean.

        Parameters
        ----------
        truth, observations : DataArray or Dataset, optional
            Matched by label, so they need no selection of their own.
        level : float, default 0.95
            The probability of the interval. If only moments were kept, it is a Gaussian's.
        variable : str, optional
            Which variable of a Dataset, if it has several.
        at : mapping of dimension to label or slice, optional
            The part to draw, as for ``sel``. A label between two cells takes the nearer.
        ax : Axes, optional
            By default a new figure is made.
        member_dim : str, optional
            The ensemble dimension, if it has an unusual name.

        Returns
        -------
        Axes

        Examples
        --------
        >>> ensemble = xr.DataArray(np.eye(3), {"x": [0, 5, 10]}, ("member", "x"))
        >>> print(ensemble.da.plot(truth=ensemble.mean("member"), at={"x": 4}).get_title())
        Ensemble and truth
        x = 5
        """
        return panels.ensemble(View.of(self._ensemble, variable, at, member_dim), truth, observations, level).show(ax)

    def scores(
        self,
        truth: Labelled | None = None,
        *,
        weights: xr.DataArray | str | None = None,
        variable: Hashable | None = None,
        at: Selection | None = None,
        ax: Axes | None = None,
        member_dim: Hashable | None = None,
    ) -> Axes:
        """Draw the RMSE and the spread over time; without a truth, the spread alone.

        `weights` is as for ``score``, and the other options are as for calling ``plot`` itself.

        Examples
        --------
        >>> ensemble = xr.DataArray([[0.0, 2.0], [0.0, 6.0]], {"time": [0, 1]}, ("time", "member"))
        >>> ensemble.da.plot.scores(xr.DataArray(0.0)).lines[0].get_ydata()
        array([1., 3.])
        """
        return panels.scores({"": View.of(self._ensemble, variable, at, member_dim)}, truth, weights).show(ax)

    def rank_histogram(
        self,
        truth: Labelled,
        *,
        variable: Hashable | None = None,
        at: Selection | None = None,
        ax: Axes | None = None,
        member_dim: Hashable | None = None,
    ) -> Axes:
        """Draw how often the truth takes each rank among the members, over all cells and times.

        Flat is calibrated, a U means too little spread, and a slope a bias. If only moments were kept,
        a Gaussian's probability stands for the rank. The options are as for calling ``plot`` itself.

        Examples
        --------
        >>> ax = xr.DataArray([0.0, 1.0], dims="member").da.plot.rank_histogram(xr.DataArray(0.5))
        >>> [float(bar.get_height()) for bar in ax.patches]
        [0.0, 3.0, 0.0]
        """
        return panels.rank_histogram(View.of(self._ensemble, variable, at, member_dim), truth).show(ax)

    def error(
        self,
        truth: Labelled,
        *,
        variable: Hashable | None = None,
        at: Selection | None = None,
        ax: Axes | None = None,
        member_dim: Hashable | None = None,
    ) -> Axes:
        """Draw the mean minus the truth: in space and time, as a map, or as a line.

        The options are as for calling ``plot`` itself.

        Examples
        --------
        >>> ensemble = xr.DataArray([[1.0, 2.0], [3.0, 4.0]], dims=("member", "x"))
        >>> ensemble.da.plot.error(xr.DataArray([2.0, 2.0], dims="x")).lines[0].get_ydata()
        array([0., 1.])
        """
        return panels.error(View.of(self._ensemble, variable, at, member_dim), truth).show(ax)

    def increment(
        self,
        prior: Labelled,
        *,
        variable: Hashable | None = None,
        at: Selection | None = None,
        ax: Axes | None = None,
        member_dim: Hashable | None = None,
    ) -> Axes:
        """Draw what an update changed: this ensemble's mean minus that of the ensemble `prior`.

        The options are as for calling ``plot`` itself.

        Examples
        --------
        >>> prior = xr.DataArray([[-1.0, -2.0], [0.0, 0.0], [1.0, 2.0]], {"x": [0, 1]}, ("member", "x"))
        >>> analysis = prior.da.etkf(xr.DataArray([2.0], {"x": [0]}), error_std=1.0)
        >>> analysis.da.plot.increment(prior).lines[0].get_ydata().round(6)
        array([1., 2.])
        """
        check_labelled("prior", prior)
        view = View.of(self._ensemble, variable, at, member_dim)
        name = view.whole.name if len(view.variables) > 1 else None
        return panels.increment(view, View.of(prior, name, None, member_dim)).show(ax)

    def __repr__(self) -> str:
        return "<xda plots: call this, or one of .scores, .rank_histogram, .error, .increment>"
