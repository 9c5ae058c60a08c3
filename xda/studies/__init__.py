"""Twin experiments, parameter sweeps, and the experiments of the paper."""
