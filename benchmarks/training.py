"""The compiled training engine beside Keras's Model.fit."""

import warnings
from typing import Any

import numpy as np

import xda
from benchmarks.timing import compare, timed
from xda.networks.backend import keras
from xda.networks.training import Engine, Schedule
from xda.studies.paper_tables import CASES, table_filter
from xda.support.tables import markdown

EPOCHS, BATCH, RATE = 100, 128, 0.001


def flat(model: Any) -> np.ndarray:
    return np.concatenate([np.ravel(variable.numpy()) for variable in model.trainable_variables])


def peak_gigaflops() -> float:
    """What BLAS reaches on one core in single precision: the practical peak."""
    matrix = np.ones((1024, 1024), np.float32)
    return 2 * 1024**3 / compare(lambda: matrix @ matrix, rounds=21)[0][0] / 1e9


def one_case(name: str, members: int, samples: int, peak: float) -> tuple[list[str], list[str]]:
    case, default = CASES[name], table_filter(name, "default", members)
    settings = {"interval": case.interval, "observe": case.observe, "error_std": case.error_std}
    twin = xda.twin_experiment(case.model, members=members, cycles=220, seed=0, **settings)

    def assimilate(cycles: int | None = None) -> xda.Run:
        return twin.ensemble.da.assimilate(
            case.model, twin.observations[:cycles], default, keep="moments", seed=1, progress=False
        )

    first, run = timed(lambda: assimilate(20))

    # One cycle's real training set: standardized noisy observations, and what the Kalman part leaves.
    prior, observed = run.final.da.forecast(case.model, case.interval), twin.observations[20]
    paper = table_filter(name, "ml-encmf", members, full_training=True)
    state = np.repeat(prior.values, samples // members, axis=0)
    y = state[:, observed.state.values] + case.error_std * np.random.default_rng(0).standard_normal(
        (samples, observed.size)
    )
    inputs = (y - y.mean(0)) / y.std(0)
    residuals = state - state.mean(0) - inputs @ np.linalg.lstsq(inputs, state - state.mean(0))[0]
    inputs, targets = inputs.astype(np.float32), (residuals / residuals.std(0)).astype(np.float32)
    split = samples * 4 // 5

    # The paper's network, with fresh weights; both sides train this very model.
    short = type(paper)(**{**vars(paper), "epochs": 1, "learning_rate": 1e-9})
    (model,) = prior.da.conditional_mean(observed, short, seed=0).networks
    engine, start, frozen = Engine(model), model.get_weights(), [item.numpy() for item in model.non_trainable_variables]
    rows = (
        np.random.default_rng(0).permutation(split).astype(np.int32)[None],
        np.arange(split, samples, dtype=np.int32)[None],
    )
    arguments = (flat(model)[None], frozen, inputs.T.copy(), targets.T.copy(), *rows)

    def compiled() -> float:
        return float(engine.train(*arguments, Schedule(EPOCHS, EPOCHS, RATE, 0.0, BATCH, False)).loss[0])

    def fit(epochs: int = EPOCHS) -> float:
        model.set_weights(start)
        held_out = (inputs[split:], targets[split:])
        history = model.fit(inputs[:split], targets[:split], BATCH, epochs, validation_data=held_out, verbose=0)
        return min(history.history["val_loss"])

    model.compile(keras.optimizers.Adam(RATE, beta_2=0.99), "mse")
    compilation = timed(compiled)[0]
    fit(1)
    (ours, loss), (cycle, run) = compare(compiled, assimilate, rounds=3)
    ((theirs, fit_loss),) = compare(fit, rounds=1)
    cycle /= twin.truth.sizes["time"]

    # Forward and backward, two operations a weight; the first layer needs no gradient for its inputs.
    widths = [inputs.shape[1], *(layer.units for layer in model.layers)]
    products = [a * b for a, b in zip(widths, widths[1:], strict=False)]
    operations = EPOCHS * (split * (6 * sum(products) - 2 * products[0]) + (samples - split) * 2 * sum(products))
    equal = [
        f"{theirs:.1f}",
        f"{ours:.3f}",
        f"{theirs / ours:.0f}",
        f"{fit_loss:.3f}",
        f"{loss:.3f}",
        f"{compilation - ours:.1f}",
    ]
    whole = [
        f"{1000 * cycle:.1f}",
        f"{theirs / cycle:.0f}",
        f"{run.score(twin.truth[20:]).rmse:.2f}",
        f"{first - 20 * cycle:.1f}",
    ]
    return [case.title, *equal, f"{operations / ours / 1e9 / peak:.0%}"], [case.title, str(members), *whole]


def against_fit() -> str:
    """Training against Model.fit: equal work, then a whole default cycle"""
    peak = peak_gigaflops()
    with warnings.catch_warnings(action="ignore"):
        equal, whole = zip(
            one_case("lorenz63-0.5", 200, 6000, peak), one_case("lorenz96", 400, 10_000, peak), strict=True
        )
    first = [
        "Network",
        "Model.fit, s",
        "xda, s",
        "Ratio",
        "Its loss",
        "xda's loss",
        "Compiling, s",
        f"Share of {peak:.0f} GFLOP/s",
    ]
    second = ["Case", "N", "Default cycle, ms", "Ratio to Model.fit", "RMSE", "Compiling, s"]
    return f"{markdown([first, *equal])}\n\n{markdown([second, *whole])}"


TABLES = [against_fit]
