"""Scores and experiments, against closed forms, quadrature and statsmodels."""

import math
import warnings
from functools import partial

import numpy as np
import pyro
import pytest
import torch
from scipy import integrate, stats
from torch.distributions import MultivariateNormal, Normal

import pyroda
from pyroda import diagnostics, systems
from pyroda.results.marginal import Marginal
from tests.support import models
from tests.support.compare import FALSE_ALARM, assert_close, assert_mean_close

NAN = math.nan
EXACT = Normal(
    torch.tensor(models.FILTERED_MEANS, dtype=torch.float64),
    torch.tensor(models.FILTERED_VARIANCES, dtype=torch.float64).sqrt(),
)


def filtered(engine=None):
    return (engine or pyroda.KalmanFilter()).run(models.scalar(), models.base_observations())


def pairwise_crps(members, weights, truth):
    gaps = (members[:, None] - members).abs()
    return weights @ (members - truth).abs() - weights @ gaps @ weights / 2


def test_rmse_takes_the_root_before_averaging_over_time():
    truth = torch.tensor([[9, 9], [1, 7], [NAN, NAN], [2, NAN]])
    zeros = torch.zeros(4, 2)
    assert_close(diagnostics.rmse(zeros, truth, burn_in=1), 3.5)
    steps = diagnostics.rmse(zeros, truth, per_step=True)
    assert_close(steps.nan_to_num(-1), [9, 5, -1, 2])
    assert_close(diagnostics.rmse(torch.tensor([3 + 4j]), torch.tensor([0j])), 5)


def test_a_failed_estimate_is_not_passed_over():
    members, truth = torch.tensor([[0.0, 1.0], [NAN, 1.0]]), torch.zeros(2)
    assert diagnostics.rmse(members.mean(1), truth).isnan()
    assert diagnostics.spread(members).isnan()
    assert diagnostics.crps(members, truth).isnan()


def test_spread():
    assert_close(diagnostics.spread(filtered()["x"], per_step=True), EXACT.scale)
    members = torch.tensor([[[0.0, 0.0], [2.0, 14.0]]])
    assert_close(diagnostics.spread(members), 50**0.5)
    weighted = diagnostics.spread(torch.tensor([[0, 4, NAN]]), weights=torch.tensor([[3, 1, 0]]))
    assert_close(weighted, 3**0.5)


def test_gaussian_crps_is_its_integral():
    truth = torch.tensor([0.0, 1.5, 9.0])
    expected = [
        integrate.quad(lambda x, law=law: law.cdf(x) ** 2, -20, value)[0]
        + integrate.quad(lambda x, law=law: law.sf(x) ** 2, value, 20)[0]
        for law, value in zip(map(stats.norm, EXACT.loc, EXACT.scale), truth, strict=True)
    ]
    assert_close(diagnostics.crps(filtered()["x"], truth, per_step=True), expected)
    point = Normal(torch.ones(1), 0.0, validate_args=False)
    assert_close(diagnostics.crps(point, torch.tensor([3.0])), 2)


@pytest.mark.parametrize("engine", [pyroda.EnKF, pyroda.ParticleFilter])
def test_crps_of_members_is_the_sum_over_pairs(engine):
    marginal, truth = filtered(engine(30, seed=0))["x"], torch.tensor([0.0, 1.5, 9.0])
    expected = list(map(pairwise_crps, marginal.members, marginal.weights, truth))
    assert_close(diagnostics.crps(marginal, truth, per_step=True), expected)


def test_crps_of_a_complex_state_averages_its_parts():
    y = torch.tensor([1 + 1j, 2j])
    marginal = pyroda.KalmanFilter().run(systems.complex_ou(), y)["x"]
    halves = Normal(torch.view_as_real(marginal.mean), marginal.stddev[:, None] / 2**0.5)
    assert_close(diagnostics.crps(marginal, y), diagnostics.crps(halves, torch.view_as_real(y)))
    members, weights = torch.randn(1, 5, dtype=torch.complex128), torch.rand(1, 5).softmax(1)
    expected = sum(pairwise_crps(part[0], weights[0], 1) for part in (members.real, members.imag))
    assert_close(diagnostics.crps(members, y[:1], weights=weights), expected / 2)


def test_crps_refuses_a_mixture_rather_than_take_it_for_a_gaussian():
    engine = pyroda.MCMCSmoother(
        partial(pyro.infer.NUTS, max_tree_depth=2),
        num_samples=10,
        warmup_steps=10,
        marginalize=pyroda.KalmanSmoother(),
        seed=0,
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pyroda.PyrodaWarning)  # so short a chain has not converged
        posterior = engine.run(models.unknown_drift, models.base_observations())
    with pytest.raises(pyroda.UnavailableError, match="not Gaussian"):
        diagnostics.crps(posterior["x"], torch.zeros(3))


def test_rank_histogram_shares_ties():
    members, truth = torch.tensor([1.0, 2.0, 2.0]).expand(5, 3), torch.tensor([9, 0, 2, 5, NAN])
    counts = diagnostics.rank_histogram(members, truth, burn_in=1)
    assert_close(counts, [1, 1 / 3, 1 / 3, 4 / 3])
    assert_close(diagnostics.rank_histogram(members, truth, num_bins=2), [4 / 3, 8 / 3])
    weights = torch.tensor([[0.75, 0.25]])
    counts = diagnostics.rank_histogram([[0.0, 2.0]], [1.0], weights=weights)
    assert_close(counts, [0, 0.5, 0.5])


def test_rank_histogram_of_calibrated_counts_is_flat():
    draws = torch.poisson(torch.full((20_000, 5), 0.7))
    counts = diagnostics.rank_histogram(draws[:, 1:], draws[:, 0])
    assert stats.chisquare(counts.numpy()).pvalue > FALSE_ALARM


def test_innovation_statistics_match_statsmodels():
    acorr_ljungbox = pytest.importorskip("statsmodels.stats.diagnostic").acorr_ljungbox
    acf = pytest.importorskip("statsmodels.tsa.stattools").acf
    y = torch.randn(80).cumsum(0)
    forecast = pyroda.KalmanFilter().run(models.scalar(), y).predicted["y"]
    result = diagnostics.innovation_statistics(forecast, y, burn_in=5, max_lag=4)
    z = ((y - forecast.mean) / forecast.stddev)[5:].numpy()
    assert_close([result.mean, result.variance], [z.mean(), z.var(ddof=1)])
    assert_close(result.autocorrelation, acf(z, nlags=4)[1:])
    assert_close(result.whiteness_p_value, acorr_ljungbox(z, lags=[4]).lb_pvalue.item())


def test_innovation_statistics_allow_for_gaps():
    noise, gaps = torch.randn(1001, 400), torch.rand(1000, 400) < 0.5
    forecast = Normal(torch.zeros(1000, 400), 1.0)
    white = diagnostics.innovation_statistics(forecast, noise[1:].masked_fill(gaps, NAN))
    assert_mean_close(white.variance, 1.0)
    assert stats.kstest(white.whiteness_p_value, "uniform").pvalue > FALSE_ALARM
    averaged = (noise[1:] + noise[:-1]).masked_fill(gaps, NAN)
    red = diagnostics.innovation_statistics(forecast, averaged)
    assert_mean_close(red.autocorrelation[:2].T, [0.5, 0.0], atol=2 / 500)  # bias of order 1/n
    assert red.whiteness_p_value.median() < 1e-6


def test_innovation_statistics_of_sparse_sensors():
    acorr_ljungbox = pytest.importorskip("statsmodels.stats.diagnostic").acorr_ljungbox
    y = torch.randn(40, 2)
    y[::2, 0], y[:, 1] = NAN, NAN
    result = diagnostics.innovation_statistics(Normal(torch.zeros(40, 2), 1.0), y, max_lag=2)
    assert result.autocorrelation.isnan().tolist() == [[True, True], [False, True]]
    assert_close(result.whiteness_p_value[0], acorr_ljungbox(y[1::2, 0], lags=1).lb_pvalue.item())
    assert result.variance[1].isnan()


@pytest.mark.parametrize(
    "mean, deviation", [(0, 1), (1.5, 1), (0, 3), (-2, 0.4), (1, 1 + 1e-13), (0.3, 1.01)]
)
def test_distances_between_gaussians_match_quadrature(mean, deviation):
    grid = torch.linspace(-25, 25, 100_001)
    first, second = Normal(0.0, 1.0), Normal(float(mean), float(deviation))
    p, q = stats.norm.pdf(grid), stats.norm(mean, deviation).pdf(grid)
    cases = [
        (diagnostics.hellinger, (((p**0.5 - q**0.5) ** 2).sum() * 0.0005 / 2) ** 0.5),
        (diagnostics.total_variation, abs(p - q).sum() * 0.0005 / 2),
    ]
    for distance, expected in cases:
        assert_close(distance(first, second), expected, atol=1e-7)
        assert_close(distance(second, first), expected, atol=1e-7)
        assert_close(distance(7 * p, q, grid=grid), expected, atol=1e-7)
        assert_close(distance(first, q, grid=grid), expected, atol=1e-7)


@pytest.mark.parametrize("distance", [diagnostics.hellinger, diagnostics.total_variation])
def test_disjoint_distributions_are_one_apart(distance):
    points = Normal(torch.zeros(3), 0.0, validate_args=False)
    others = Normal(torch.tensor([0.0, 1, 0]), torch.tensor([0.0, 0, 1]), validate_args=False)
    assert_close(distance(points, others), [0, 1, 1])
    assert_close(distance(Normal(50.0, 1.0), torch.ones(3), grid=torch.arange(3)), 1)


def test_distances_between_multivariate_gaussians():
    p, q = torch.tensor([[2, 0.5], [0.5, 1]]), torch.tensor([[1, -0.3], [-0.3, 3]])
    gap, middle = torch.tensor([1.0, -2.0]), (p + q) / 2
    overlap = (p.det() * q.det()) ** 0.25 / middle.det() ** 0.5
    overlap = overlap * torch.exp(-gap @ middle.inverse() @ gap / 8)
    first = MultivariateNormal(torch.zeros(2), p)
    assert_close(diagnostics.hellinger(first, MultivariateNormal(gap, q)), (1 - overlap) ** 0.5)
    expected = 2 * stats.norm.cdf((gap @ p.inverse() @ gap) ** 0.5 / 2) - 1
    assert_close(diagnostics.total_variation(first, MultivariateNormal(gap, p)), expected)
    with pytest.raises(pyroda.DataError, match="closed form"):
        diagnostics.total_variation(first, MultivariateNormal(gap, q))


def test_distance_from_a_marginal_to_a_density():
    grid = torch.linspace(-4, 7, 56)
    density = EXACT.log_prob(grid[:, None]).exp().T
    assert_close(diagnostics.hellinger(filtered()["x"], EXACT), [0, 0, 0])
    posterior = filtered(pyroda.ParticleFilter(40_000, ess_threshold=0, seed=0, compile=False))
    assert diagnostics.total_variation(posterior["x"], density, grid=grid).max() < 0.05
    assert diagnostics.total_variation(posterior.predicted["x"], density, grid=grid).min() > 0.2


@pytest.mark.parametrize("engine", [pyroda.KalmanFilter(), pyroda.KalmanSmoother()])
def test_forecast_skill_of_an_autoregression(engine):
    model = models.scalar(factor=0.8)
    draws = pyroda.simulate(model, torch.zeros(12), seed=0)
    x, y = draws["x"], draws["y"]
    skill = diagnostics.forecast_skill(model, engine, y, max_lead=2, truth=x, burn_in=3)
    start = pyroda.KalmanFilter().run(model, y)["x"].mean[3:10]
    actual = torch.stack([x[4:11], x[5:12]])
    guesses = torch.tensor([[0.8], [0.64]]) * start, x[3:].mean(), start
    errors = [(guess - actual).square().mean(1) for guess in guesses]
    assert_close(skill.error, errors[0].sqrt())
    assert_close(skill.skill_over_climatology, 1 - errors[0] / errors[1])
    assert_close(skill.skill_over_persistence, 1 - errors[0] / errors[2])


def test_forecast_skill_against_observations_with_gaps():
    y = torch.tensor([1.0, NAN, 3.0])
    skill = diagnostics.forecast_skill(models.scalar(), pyroda.KalmanFilter(), y, max_lead=1)
    assert_close(
        [skill.error, skill.climatology_error, skill.persistence_error], [[7 / 3], [1], [2]]
    )


def test_forecast_skill_survives_a_divergence_beyond_the_longest_lead():
    model, y = models.scalar(factor=1e6), torch.zeros(60)
    y[1] = 2
    skill = diagnostics.forecast_skill(model, pyroda.KalmanFilter(), y, max_lead=1, num_origins=1)
    assert_close(skill.error, [2])


class Diverging:
    def run(self, model, y):
        raise pyroda.DivergenceError("It failed at step 3.", 3)


def test_twin_experiment_scores_every_engine_on_the_same_data():
    template = torch.zeros(30)
    template[4] = NAN
    engines = [pyroda.KalmanFilter(), pyroda.EnKF(20), pyroda.EnKF(5), Diverging()]
    state = torch.get_rng_state()
    table = diagnostics.twin_experiment(models.scalar(), engines, template, burn_in=10, seed=1)
    assert torch.equal(state, torch.get_rng_state())
    assert list(table) == ["KalmanFilter", "EnKF", "EnKF #2", "Diverging"]
    draws = pyroda.simulate(models.scalar(), template, seed=1)
    exact = pyroda.KalmanFilter().run(models.scalar(), draws["y"] + template)
    assert torch.equal(table.readings.isnan(), template.isnan())
    assert_close(table["KalmanFilter"].rmse, (exact["x"].mean - draws["x"])[10:].abs().mean())
    assert_close(table["KalmanFilter"].log_likelihood, exact.log_likelihoods[10:].sum())
    assert "DivergenceError: It failed at step 3." in str(table).splitlines()[-1]
    again = diagnostics.twin_experiment(models.scalar(), engines[1:2], template, burn_in=10, seed=1)
    assert again["EnKF"].crps == table["EnKF"].crps
    pytest.importorskip("pandas")
    assert table.to_pandas().loc["EnKF #2", "spread"] == table["EnKF #2"].spread
    assert np.isnan(table.to_pandas().loc["Diverging", "rmse"])


def test_twin_experiment_reports_refusals_and_missing_scores(monkeypatch):
    def unavailable(_):
        raise pyroda.UnavailableError("This engine gives only a mean.")

    for member in ("variance", "members", "weights"):
        monkeypatch.setattr(Marginal, member, property(unavailable))
    monkeypatch.setattr(pyroda.Posterior, "log_likelihoods", property(unavailable))
    engines = {"exact": pyroda.KalmanFilter(), "mean only": pyroda.EnKF(5)}
    table = diagnostics.twin_experiment(systems.sin_map(), engines, torch.zeros(4), seed=0)
    assert isinstance(table["exact"].error, pyroda.ModelError)
    row = table["mean only"]
    assert row.rmse > 0
    assert (row.spread, row.crps, row.log_likelihood, row.error) == (None,) * 4


def test_experiments_on_a_complex_state():
    model, engine = systems.complex_ou(), pyroda.KalmanFilter()
    template = torch.zeros(400, dtype=torch.complex128)
    table = diagnostics.twin_experiment(model, [engine], template, seed=0)
    posterior = table["KalmanFilter"].posterior
    result = diagnostics.innovation_statistics(posterior.predicted["y"], table.readings)
    assert_mean_close(result.normalized.square(), [1.0, 1.0])
    y = table.readings[:2]
    skill = diagnostics.forecast_skill(model, engine, y, max_lead=1)
    assert_close(skill.error, [(posterior.predicted["x"].mean[1] - y[1]).abs()])


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: diagnostics.rmse(torch.zeros(3), torch.zeros(3, 1)), "must be the same"),
        (lambda: diagnostics.rmse(filtered(), torch.zeros(3)), "one site"),
        (lambda: diagnostics.rmse(torch.zeros(3), torch.zeros(3) + 0j), "complex"),
        (lambda: diagnostics.rmse(torch.zeros(3), torch.zeros(3), burn_in=3), "burn_in"),
        (lambda: diagnostics.rmse(torch.zeros(1), [NAN]), "nothing to score"),
        (lambda: diagnostics.crps(torch.zeros(5, 3), torch.zeros(3)), "must be the same"),
        (lambda: diagnostics.crps([[0.0, 1.0]], [0.0], weights=[[-1, 2]]), "negative"),
        (lambda: diagnostics.crps(EXACT, torch.zeros(3), weights=torch.ones(3)), "weights"),
        (lambda: diagnostics.crps(filtered(pyroda.EnKF(3)).initial["x"], 0.0), "no time"),
        (lambda: diagnostics.hellinger(EXACT, Normal(0.0, 1.0)), "shapes"),
        (lambda: diagnostics.hellinger(torch.ones(3), torch.ones(3)), "grid="),
        (lambda: diagnostics.hellinger([1, 1], [1, -1], grid=[0, 1]), "negative"),
        (lambda: diagnostics.hellinger([1, 1], [1, 1], grid=[1, 0]), "increasing"),
        (lambda: diagnostics.innovation_statistics(EXACT, torch.zeros(3)), "max_lag"),
        (lambda: diagnostics.twin_experiment(models.scalar(), [Diverging()], [NAN]), "all NaN"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(pyroda.DataError, match=message):
        call()
