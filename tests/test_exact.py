"""The filters against exact answers: Kalman's equations, quadrature, and statsmodels."""

import numpy as np
import pytest
import xarray as xr
from helpers import each, kalman, ring
from scipy import integrate, linalg, stats

import xda

MEAN, COVARIANCE = np.array([1.0, -2.0, 0.5]), np.array([[2.0, 0.8, -0.5], [0.8, 1.0, 0.2], [-0.5, 0.2, 1.5]])
OBSERVED = xr.DataArray([2.0, -0.5], {"state": [0, 2]})
ERRORS = np.array([[1.0, 0.3], [0.3, 0.6]])


def gaussian(members, seed=0):
    values = np.random.default_rng(seed).multivariate_normal(MEAN, COVARIANCE, members)
    return xr.DataArray(values, {"state": [0, 1, 2]}, ("member", "state"))


def misfit(analysis, mean, covariance):
    return max(abs(analysis.values.mean(0) - mean).max(), abs(np.cov(analysis.values.T) - covariance).max())


@each([xda.EnKF(), xda.LLEnCMF(), xda.MLEnCMF(), xda.ETKF(), xda.EAKF(), xda.ParticleFilter(bandwidth=0.3)])
def test_filters_converge_to_the_kalman_filter(filter):
    exact = kalman(MEAN, COVARIANCE, np.eye(3)[[0, 2]], ERRORS, OBSERVED.values)
    noise = xda.Gaussian(covariance=ERRORS)
    few, many = (
        misfit(gaussian(size).da.update(OBSERVED, filter, noise=noise, seed=1), *exact) for size in (40, 10_000)
    )
    assert many < 0.05 and many < few / 3


@pytest.mark.parametrize("filter", [xda.EnKF(), xda.ETKF(), xda.LLEnCMF()], ids=repr)
def test_iterated_updates_keep_the_kalman_answer(filter):
    exact = kalman(MEAN, COVARIANCE, np.eye(3)[[0, 2]], np.eye(2), OBSERVED.values)
    assert misfit(gaussian(4000).da.update(OBSERVED, filter, error_std=1, iterations=3, seed=1), *exact) < 0.08


@pytest.mark.parametrize("members", [5, 60])
@pytest.mark.parametrize("error_std", [0.3, 1e-3])
@each(
    [xda.ETKF(), xda.ETKF(rotate=True), xda.EAKF(), xda.EAKF(rotate=True)]
    + [kind(localization=xda.GaspariCohn(1e9)) for kind in (xda.ETKF, xda.EAKF)]
)
def test_square_root_filters_equal_the_kalman_update_of_the_sample_moments(filter, members, error_std):
    ensemble, observed = ring(members)
    exact = kalman(
        ensemble.values.mean(0), np.cov(ensemble.values.T), np.eye(40)[::4], error_std**2 * np.eye(10), observed.values
    )
    analysis = ensemble.da.update(observed, filter, error_std=error_std, seed=0)
    # The reference's own round-off grows with the condition of its matrix.
    assert misfit(analysis, *exact) < 1e-12 / error_std**2


@pytest.mark.parametrize("members", [4, 30])
def test_letkf_equals_its_textbook_form(members):
    ensemble, observed = ring(members)
    taper = xda.GaspariCohn(6)
    analysis = ensemble.da.etkf(observed, localization=taper)
    mean = ensemble.values.mean(0)
    anomalies = ensemble.values - mean
    for i in range(40):
        gap = abs(np.arange(0, 40, 4) - i)
        weighted = anomalies[:, ::4] * taper(np.minimum(gap, 40 - gap)) / 0.09
        inverse = np.linalg.inv((members - 1) * np.eye(members) + weighted @ anomalies[:, ::4].T)
        weights = linalg.sqrtm((members - 1) * inverse) + inverse @ weighted @ (observed.values - mean[::4])
        np.testing.assert_allclose(analysis[:, i], mean[i] + weights @ anomalies[:, i], atol=1e-10)


@pytest.mark.parametrize(("members", "size", "half_width"), [(30, 40, 5), (5, 40, None), (10, 2400, 6)])
def test_enkf_mean_uses_the_tapered_gain(members, size, half_width):
    ensemble, observed = ring(members, size)
    gap = abs(np.arange(size) - np.arange(size)[:, None])
    taper = half_width and xda.GaspariCohn(half_width)
    covariance = np.cov(ensemble.values.T) * (taper(np.minimum(gap, size - gap)) if taper else 1)
    mean, _ = kalman(ensemble.values.mean(0), covariance, np.eye(size)[::4], 0.09 * np.eye(size // 4), observed.values)
    np.testing.assert_allclose(ensemble.da.enkf(observed, localization=taper).mean("member"), mean, atol=1e-9)


def test_the_enkf_mean_with_every_value_observed():
    ensemble, _ = ring(45)
    observed = ensemble[0] + 1
    mean, _ = kalman(ensemble.values.mean(0), np.cov(ensemble.values.T), np.eye(40), 4 * np.eye(40), observed.values)
    np.testing.assert_allclose(ensemble.da.enkf(observed, error_std=2).mean("member"), mean, atol=1e-10)


@pytest.mark.parametrize("leave_one_out", [False, True])
@pytest.mark.parametrize("noise", [xda.Gaussian(4.0), stats.norm(0, 2)], ids=["Gaussian", "SciPy"])
@pytest.mark.parametrize(("size", "half_width"), [(24, 3), (300, None)])
def test_the_ll_encmf_equals_its_textbook_form(size, half_width, noise, leave_one_out):
    ensemble, observed = ring(300, size)
    observed, taper, seen = observed[:6].drop_vars("error_std"), half_width and xda.GaspariCohn(half_width), []

    class Recording(xda.LLEnCMF):
        def estimate(self, problem, perturbed, rng):
            seen.append(perturbed)
            return super().estimate(problem, perturbed, rng)

    analysis = ensemble.da.update(observed, Recording(localization=taper, leave_one_out=leave_one_out), noise=noise)
    state, sites = ensemble.values, observed.state.values
    gap = abs(np.arange(size) - sites[:, None])
    tapers = taper(np.minimum(gap, size - gap)) if taper else np.ones(gap.shape)
    log_likelihoods = stats.norm.logpdf(np.vstack([seen[0], observed])[:, None], state[:, sites], 2)
    means = 0
    for near, share in zip(tapers[:, sites], tapers**2 / (tapers**2).sum(0), strict=True):
        weights = np.exp(log_likelihoods @ near) * (1 - leave_one_out * np.eye(301, 300))
        means = means + share * (weights @ state) / weights.sum(1, keepdims=True)
    np.testing.assert_allclose(analysis, state + means[-1] - means[:-1], atol=1e-5)


def bent(q):
    return q * (1 + (q > 0) * (q - 1))


def quadrature_mean(y):
    def weight(q):
        return stats.norm.pdf(q, 0, 2) * stats.norm.pdf(y, bent(q), 0.5)

    return (
        integrate.quad(lambda q: q * weight(q), -8, 8, points=[-2, 0, 2])[0]
        / integrate.quad(weight, -8, 8, points=[-2, 0, 2])[0]
    )


def wide_prior():
    return xr.DataArray(2 * np.random.default_rng(0).normal(size=10_000), dims="member")


@each([xda.LLEnCMF(), xda.MLEnCMF()])
def test_the_papers_1d_problem(filter):
    phi = wide_prior().da.conditional_mean(xr.DataArray(np.nan), filter, operator=bent, error_std=0.5, seed=1)
    for y in (-2.0, 0.0, 4.0):
        analysis = phi.apply(xr.DataArray(y))
        assert float(analysis.mean()) == pytest.approx(quadrature_mean(y), abs=0.05)
        assert float(analysis.var()) == pytest.approx(0.17, abs=0.015)


def test_the_enkf_is_too_wide_on_the_1d_problem():
    analysis = wide_prior().da.enkf(xr.DataArray(4.0), operator=bent, error_std=0.5, seed=1)
    assert float(analysis.var()) == pytest.approx(1.13, abs=0.08)


@each([xda.LLEnCMF(), xda.MLEnCMF()])
def test_a_symmetric_sensor_leaves_the_prior_alone(filter):
    prior = wide_prior()
    analysis = prior.da.update(xr.DataArray(4.0), filter, operator=np.square, error_std=0.5, seed=1)
    assert (
        abs(analysis.mean()) < 0.15 and abs(analysis.var() / prior.var() - 1) < 0.03 and xr.corr(analysis, prior) > 0.98
    )


def test_es_mda_beats_one_update_on_a_nonlinear_inversion():
    prior = wide_prior()[:2000] / 4
    grid = np.linspace(-3, 3, 6001)
    weights = stats.norm.pdf(grid, 0, 0.5) * stats.norm.pdf(np.e**2, np.exp(2 * grid), 0.5)
    errors = [
        abs(
            prior.da.enkf(
                xr.DataArray(np.e**2), operator=lambda q: np.exp(2 * q), error_std=0.5, iterations=k, seed=0
            ).mean()
            - np.average(grid, weights=weights)
        )
        for k in (1, 8)
    ]
    assert errors[1] < 0.02 < errors[0]


@pytest.fixture(scope="module")
def nile():
    import statsmodels.api as sm

    flow = sm.datasets.nile.load_pandas().data
    exact = sm.tsa.UnobservedComponents(flow.volume.to_numpy(), "local level", loglikelihood_burn=0)
    exact.ssm.initialize_known(np.array([1000.0]), np.array([[200.0**2]]))
    return xr.DataArray(flow.volume, {"time": flow.year.to_numpy(int)}), exact.smooth([15099.0, 1469.1])


def nile_run(flow, members, **options):
    ensemble = xr.DataArray(np.random.default_rng(0).normal(1000, 200, members), {"time": 1871}, "member")
    model = xda.StepModel(lambda x, t, dt: x, noise_std=1469.1**0.5)
    return ensemble.da.assimilate(model, flow, xda.EnKF(), error_std=15099**0.5, keep="moments", seed=1, **options)


def test_the_nile_matches_the_exact_kalman_filter(nile):
    flow, exact = nile
    analysis = nile_run(flow, 20_000).analysis
    np.testing.assert_allclose(analysis.sel(moment="mean"), exact.filtered_state[0], atol=4)
    np.testing.assert_allclose(analysis.sel(moment="spread"), exact.filtered_state_cov[0, 0] ** 0.5, rtol=0.03)


def test_the_smoother_converges_to_the_exact_one(nile):
    flow, exact = nile
    few, many = (nile_run(flow, members, lag=15) for members in (100, 10_000))
    errors = [
        float(((run.smoothed.sel(moment="mean") - exact.smoothed_state[0]) ** 2).mean()) ** 0.5 for run in (few, many)
    ]
    assert errors[1] < 3 and errors[1] < errors[0] / 4
    np.testing.assert_allclose(many.smoothed.sel(moment="spread"), exact.smoothed_state_cov[0, 0] ** 0.5, rtol=0.04)
    xr.testing.assert_identical(few.analysis, nile_run(flow, 100).analysis)
