"""Observations from files: delimited tables and CF station NetCDF."""

from .observations import read_observations

__all__ = ["read_observations"]
