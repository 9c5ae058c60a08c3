"""Timings and long experiments. Run ``python -m benchmarks --help`` from the top of the clone."""
