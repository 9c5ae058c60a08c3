"""Kernels that stand in for a library's function, against that function."""

import numpy as np
import pytest
from scipy import stats

from xda.filters.solvers import solve_positive
from xda.support.normal import normal


class Given:
    def __init__(self, uniforms):
        self.random = lambda count: uniforms


def test_the_series_equal_numpys_logarithm_and_sine():
    uniforms = np.concatenate([np.random.default_rng(0).random(100_000), [0, 2.0**-29, 0.5, 1 - 2.0**-53]])
    turn, whole = np.modf(uniforms * 2**29)
    # Single precision rounds the logarithm's argument.
    radius = np.sqrt(-2 * np.log(((whole + 0.5) / 2**29).astype(np.float32).astype(float)))
    angle = 2 * np.pi * (turn - 0.5)
    draws = normal(Given(uniforms), 2 * len(uniforms), np.zeros(1), np.ones(1))
    np.testing.assert_allclose(draws.reshape(2, -1), radius * [np.cos(angle), np.sin(angle)], atol=1e-5)


@pytest.mark.parametrize("bits", [np.random.SFC64, np.random.MT19937])
def test_draws_are_independent_and_normal(bits):
    mean, std = np.array([0.0, 5.0, -1.0]), np.array([1.0, 0.1, 7.0])
    draws = (normal(np.random.Generator(bits(0)), 333_333, mean, std) - mean) / std
    assert stats.kstest(draws.ravel(), "norm").pvalue > 0.001
    assert (abs(draws) > 3.5).sum() == pytest.approx(2 * stats.norm.sf(3.5) * draws.size, rel=0.2)
    # The two halves share their uniform numbers.
    first, second = draws.ravel()[:499_999], draws.ravel()[500_000:]
    assert abs(np.corrcoef(first**2, second**2)[0, 1]) < 4 / np.sqrt(len(first))


@pytest.mark.parametrize(("order", "columns"), [(1, 1), (3, 5), (9, 2), (40, 40), (43, 17), (90, 7)])
def test_positive_systems_are_solved_as_numpy_does(order, columns):
    rng = np.random.default_rng(order)
    root, diagonal, right = rng.normal(size=(order, order)), 0.1 + rng.random(order), rng.normal(size=(order, columns))
    expected = np.linalg.solve(root @ root.T + np.diag(diagonal), right)
    np.testing.assert_allclose(solve_positive(root @ root.T, diagonal, right), expected, atol=1e-10)


def test_a_singular_system_gets_its_least_squares_solution():
    np.testing.assert_allclose(solve_positive(np.ones((2, 2)), np.zeros(2), np.ones((2, 1))), [[0.5], [0.5]])
