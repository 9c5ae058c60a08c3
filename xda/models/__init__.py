"""Dynamical models: numba kernels, their integrator, and adapters for models of your own."""
