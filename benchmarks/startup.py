"""What a new interpreter waits for, and what labels cost in a Python loop."""

from statistics import median

import xda
from benchmarks.timing import compare, python
from xda.support.tables import markdown

FIRST_RESULT = """
import xda
model = xda.Lorenz96()
twin = xda.twin_experiment(model, members=100, cycles=1, interval=0.4, seed=0)
twin.ensemble.da.forecast(model, 0.4).da.ml_encmf(twin.observations[0], localization=xda.GaspariCohn(10))
"""


def seconds(code: str, before: str = "") -> float:
    return float(
        python(f"import time\n{before}\nbegan = time.perf_counter()\n{code}\nprint(time.perf_counter() - began)")
    )


def imports() -> str:
    """A new interpreter"""
    cold = "import os, tempfile; folder = tempfile.TemporaryDirectory(); os.environ['NUMBA_CACHE_DIR'] = folder.name"
    rows = {
        "import xarray": ["import xarray"],
        "import xda, after xarray": ["import xda", "import xarray"],
        "import tensorflow": ["import tensorflow"],
        "From nothing to a first ML-EnCMF analysis": [FIRST_RESULT],
        "The same, the first time after installing": [FIRST_RESULT, cold],
    }
    seconds(FIRST_RESULT)  # fills the caches
    turns = [{name: seconds(*work) for name, work in rows.items()} for _ in range(5)]
    return markdown([["Work", "Seconds"], *([name, f"{median(turn[name] for turn in turns):.2f}"] for name in rows)])


def chaining() -> str:
    """Step-by-step calls against assimilate: localized EnKF, Lorenz-96, 100 members"""
    model, filter = xda.Lorenz96(), xda.EnKF(localization=xda.GaspariCohn(10), inflation=1.05)
    twin = xda.twin_experiment(model, members=100, cycles=200, interval=0.4, seed=0)

    def chained() -> object:
        ensemble = twin.ensemble
        for observed in twin.observations:
            ensemble = ensemble.da.forecast(model, 0.4).da.update(observed, filter, seed=0)
        return ensemble

    (slow, last), (fast, run) = compare(
        chained, lambda: twin.ensemble.da.assimilate(model, twin.observations, filter, seed=0), rounds=3
    )
    return markdown(
        [
            ["Chained, ms a cycle", "assimilate", "Same result"],
            [f"{5 * slow:.2f}", f"{5 * fast:.2f}", str(last.equals(run.final))],
        ]
    )


TABLES = [imports, chaining]
