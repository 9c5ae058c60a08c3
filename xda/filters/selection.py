"""Splitting members between training and testing, and deciding how far to trust the network."""

import numpy as np

_PAPER_TEST_SHARE = 5
# Standard errors by which a slope must exceed zero before the network counts.
_CAUTION = 0.5


class Folds:
    """Sample indices for each fold. A member's noise draws stay together, or the test set would leak.

    Attributes
    ----------
    members : (folds, size) the members that each fold holds out; a short fold repeats its first.
    place : where each held-out member stands in the flattened `members`.
    """

    def __init__(self, members: int, draws: int, folds: int, rng: np.random.Generator) -> None:
        parts = _PAPER_TEST_SHARE if folds == 1 else folds
        shuffled = rng.permutation(members)
        held = [shuffled[fold::parts] for fold in range(folds)]
        self.members = np.stack([np.resize(part, len(held[0])) for part in held])
        self._tested, self.place = np.unique(self.members, return_index=True)
        self._draws = draws
        self.validation = (self.members[:, :, None] * draws + np.arange(draws)).reshape(folds, -1).astype(np.int32)
        fold_of = np.empty(members, int)
        fold_of[shuffled] = np.arange(members) % parts
        samples = rng.permutation(members * draws).astype(np.int32)
        sample_fold, length = fold_of[samples // draws], (members - len(held[-1])) * draws
        self.training = np.stack([np.resize(samples[sample_fold != fold], length) for fold in range(folds)])

    def by_sample(self, predictions: np.ndarray) -> np.ndarray:
        """The folds' held-out predictions as (samples, outputs), if every member was held out."""
        outputs = predictions.shape[1]
        return predictions.swapaxes(0, 1).reshape(outputs, -1, self._draws).take(self.place, 1).reshape(outputs, -1).T

    def held_out(self, predictions: np.ndarray, targets: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Predictions and targets of the tested members, each (outputs, members, draws)."""
        shape = (len(targets), -1, self._draws)
        return predictions.swapaxes(0, 1).reshape(shape).take(self.place, 1), targets.reshape(shape).take(
            self._tested, 1
        )


def switch(predictions: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """The paper's rule: 1 where the network lowers the held-out error, else 0."""
    return (np.square(targets).sum((1, 2)) > np.square(targets - predictions).sum((1, 2))).astype(float)


def shrinkage(predictions: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """The slope of the targets on the held-out predictions, shrunk by its uncertainty, from 0 to 1."""
    # Members are the independent units; their draws are not.
    products = np.einsum("ijk,ijk->ji", predictions, targets).astype(float)
    squares = np.einsum("ijk,ijk->ji", predictions, predictions).astype(float)
    total = np.maximum(squares.sum(0), 1e-30)
    slope = products.sum(0) / total
    error = np.sqrt(np.square(products - slope * squares).sum(0)) / total
    return np.clip(slope - (_CAUTION * error) ** 2 / np.maximum(slope, 1e-30), 0, 1)
