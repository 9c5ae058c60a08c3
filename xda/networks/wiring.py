"""The connections of the localized network, taken from the localization's geometry."""

from dataclasses import dataclass

import numpy as np

from xda.geometry.neighbours import Neighbours
from xda.geometry.points import PairSearch, Points
from xda.geometry.taper import GaspariCohn, near_pairs, vertical_weights
from xda.networks.architectures import LocalNetwork

MOST_INPUTS = 128
_FEWEST_HIDDEN = 16


@dataclass(frozen=True)
class Wiring:
    """One tile's network: the observations it reads, and which connections each layer has."""

    observations: np.ndarray
    layers: tuple[np.ndarray, np.ndarray]  # boolean (units, inputs)
    reached: np.ndarray  # the outputs that depend on an observation


def wire(network: LocalNetwork, neighbours: Neighbours, values: np.ndarray) -> Wiring | None:
    """The network for these state values, or None if no observation is within its reach."""
    taper, points = neighbours.taper, neighbours.state_points[values]
    radius = 1.6 * taper.half_width if network.radius is None else network.radius
    hidden_radius = 0.4 * taper.half_width if network.hidden_radius is None else network.hidden_radius
    weights = neighbours.state[values]
    candidates = np.unique(weights.indices)
    if not len(candidates):
        return None

    distance = _distances(taper, points, neighbours.observation_points[candidates], radius)
    first = np.isfinite(distance)
    # A value without a position, such as a parameter, has no nearest observations: it reads them all.
    placed = np.isfinite(points.horizontal).any(1)
    first[placed] &= distance[placed].argsort(1, kind="stable").argsort(1) < network.nearest
    uses = first.sum(0)
    read = np.sort(np.argsort(-uses, kind="stable")[: min(MOST_INPUTS, np.count_nonzero(uses))])
    if not len(read):
        return None

    channels = max(network.channels, _FEWEST_HIDDEN // len(values))
    first = np.repeat(first[:, read], channels, axis=0)
    second = np.repeat(np.isfinite(_distances(taper, points, points, hidden_radius)), channels, axis=1)
    reached = (second & first.any(1)).any(1) & (np.diff(weights.indptr) > 0)
    return Wiring(candidates[read], (first, second), reached)


def _distances(taper: GaspariCohn, points: Points, targets: Points, radius: float) -> np.ndarray:
    """Infinite beyond the radius. The vertical taper shortens the radius, and decides ties."""
    row, column, distance = near_pairs(taper, points, targets, radius, PairSearch(targets))
    vertical = vertical_weights(taper, points.vertical[row], targets.vertical[column])
    matrix = np.full((len(points), len(targets)), np.inf)
    matrix[row, column] = np.where(vertical > 0.1, distance + (1 - vertical) * taper.half_width, np.inf)
    return matrix
