"""Distances, neighbour search, tapers and interpolation weights, on plain arrays."""
