"""pyroda's own NUTS: known posteriors, simulation-based calibration, and its plumbing."""

import math
from functools import partial

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

import pyroda
from pyroda.compiler.native import Entry
from pyroda.engines.sampling import nuts as driver
from pyroda.kernels import nuts
from tests.support import drift_posterior
from tests.support.compare import FALSE_ALARM, assert_chain_mean_close, assert_close
from tests.support.dense import scalar_joint
from tests.support.models import scalar, unknown_drift

Y = drift_posterior.OBSERVATIONS


def chain_on(function, size, *, dense=False, warmup_steps=200, seed=0):
    """The bare kernel on a NumPy function that gives a log density and its gradient."""
    point, density, slope = np.zeros(size), np.zeros(1), np.zeros(size)

    def answer(_):
        density[0], slope[:] = function(point)
        return 0

    target = nuts.Density(point, density, slope, Entry(answer))
    settings = nuts.Settings(0.8, 10, dense)
    chain = nuts.Chain(target, np.full(size, 0.5), np.ones(size), settings, warmup_steps, seed)
    chain.advance(warmup_steps)
    return chain


@pytest.mark.parametrize("dense", [False, True])
def test_a_correlated_gaussian_in_wild_units(dense):
    scales = np.array([1e-3, 1.0, 1e3])
    correlation = np.array([[1, 0.8, 0], [0.8, 1, -0.3], [0, -0.3, 1]])
    precision = np.linalg.inv(correlation * np.outer(scales, scales))
    chain = chain_on(
        lambda x: (-x @ precision @ x / 2, -precision @ x), 3, dense=dense, warmup_steps=400
    )
    draws = torch.from_numpy(chain.advance(8000) / scales).view(8, -1, 3)
    assert_chain_mean_close(draws, 0.0)
    assert_chain_mean_close(draws[..., None] * draws[..., None, :], correlation)
    assert chain.state.divergences == 0


def test_a_skewed_density_has_the_right_tails():
    # The logarithm of a Gamma(1.5) variable.
    chain = chain_on(lambda x: ((1.5 * x - np.exp(x)).sum(), 1.5 - np.exp(x)), 1)
    levels = np.array([0.01, 0.1, 0.5, 0.9, 0.99])
    below = chain.advance(40_000) < np.log(stats.gamma.ppf(levels, 1.5))
    assert_chain_mean_close(torch.from_numpy(below).double().unflatten(0, (40, -1)), levels)


def test_a_wall_is_respected():
    chain = chain_on(lambda x: (-x @ x / 2 if x[0] > 0 else -math.inf, -x), 1)
    assert_chain_mean_close(
        torch.from_numpy(chain.advance(20_000)).view(20, -1), math.sqrt(2 / math.pi)
    )
    assert chain.state.rejected > 0


def test_simulation_based_calibration():
    """The rank of a drawn truth among its posterior's draws is uniform."""
    generator, ranks = np.random.default_rng(0), []
    for seed in range(200):
        truth = generator.normal(size=2)
        y = generator.normal(truth[0], np.exp(truth[1] / 2), 5)

        def density(x, y=y):
            errors, precision = y - x[0], np.exp(-x[1])
            misfit = errors @ errors * precision
            slope = np.array([errors.sum() * precision, (misfit - 5) / 2]) - x
            return -(x @ x + misfit + 5 * x[1]) / 2, slope

        with np.errstate(all="ignore"):
            draws = chain_on(density, 2, dense=True, warmup_steps=60, seed=seed).advance(72)[::8]
        ranks.append((draws < truth).sum(0))
    for column in np.transpose(ranks):
        assert stats.chisquare(np.bincount(column, minlength=10)).pvalue > FALSE_ALARM


def test_calibration_of_the_whole_engine():
    engine = pyroda.MCMCSmoother(
        pyroda.NUTS, marginalize=pyroda.KalmanSmoother(), num_samples=9, warmup_steps=60, thin=6
    )
    ranks = []
    for _ in range(150):
        drift = dist.LogNormal(0.0, 0.5).sample()
        y = torch.randn(()) + (drift * torch.randn(12)).cumsum(0) + torch.randn(12)
        with pytest.warns(pyroda.PyrodaWarning, match="effective sample size"):
            ranks.append(int((engine.run(unknown_drift, y).parameters["drift"] < drift).sum()))
    assert stats.chisquare(np.bincount(ranks, minlength=10)).pvalue > FALSE_ALARM


@pytest.mark.parametrize(
    "options",
    [{"marginalize": pyroda.KalmanSmoother()}, {"centered": True}, {"centered": False}],
    ids=["marginal", "states", "noise"],
)
def test_parameters_and_states_match_quadrature(options):
    engine = pyroda.MCMCSmoother(
        pyroda.NUTS, num_samples=2000, warmup_steps=300, num_chains=2, seed=0, **options
    )
    posterior = engine.run(unknown_drift, Y)
    drift = posterior.parameters["drift"]
    assert_chain_mean_close(drift, drift_posterior.expectation(lambda d: d))
    assert_chain_mean_close(drift.square(), drift_posterior.expectation(lambda d: d**2))
    means = drift_posterior.expectation(lambda d: drift_posterior.smoothed(d)[0])
    assert_close(posterior["x"].mean, means, atol=0.1)
    assert posterior.diagnostics.keys() >= {"r_hat", "ess", "acceptance", "divergences", "rejected"}
    assert (posterior.diagnostics["acceptance"] > 0.6).all()


def test_a_path_matches_dense_algebra():
    posterior = pyroda.MCMCSmoother(pyroda.NUTS, num_samples=3000, warmup_steps=200, seed=0).run(
        scalar(), Y
    )
    means, variances = (part.ravel() for part in scalar_joint(Y).smoothed("x"))
    draws = posterior["x"].members.T[None]
    assert_chain_mean_close(draws, means)
    assert_chain_mean_close((draws - torch.from_numpy(means)).square(), variances)


def marginal_draws(**options):
    settings = {"num_samples": 100, "num_chains": 3, "seed": 5} | options
    engine = pyroda.MCMCSmoother(pyroda.NUTS, marginalize=pyroda.KalmanSmoother(), **settings)
    return engine.run(unknown_drift, Y).parameters["drift"]


def test_draws_depend_on_neither_threads_nor_the_clock(monkeypatch):
    expected = marginal_draws()
    assert not torch.equal(expected[0], expected[1])
    monkeypatch.setattr(driver, "_BLOCK_DRAWS", 7)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    assert torch.equal(marginal_draws(), expected)
    assert torch.equal(marginal_draws(num_samples=50, warmup_steps=100, thin=2), expected[:, 1::2])


def test_it_serves_pyros_own_mcmc():
    def model():
        rate = pyro.sample("rate", dist.Gamma(2.0, 1.0))
        pyro.sample("count", dist.Poisson(rate), obs=torch.tensor(7.0))

    mcmc = pyro.infer.MCMC(pyroda.NUTS(model), 400, 100, disable_progbar=True)
    mcmc.run()
    assert_chain_mean_close(mcmc.get_samples()["rate"][None], 4.5)


def test_an_error_of_the_models_comes_through():
    def model(y):
        drift = pyro.sample("drift", dist.LogNormal(0.0, 0.5))
        if 2.0 < drift < 2.05:
            raise KeyError("the model's own")
        scalar(drift=drift)(y)

    engine = pyroda.MCMCSmoother(
        pyroda.NUTS, marginalize=pyroda.KalmanFilter(), num_samples=500, seed=0
    )
    with pytest.raises(KeyError, match="the model's own"):
        engine.run(model, Y)


def test_without_a_compiler_pyros_kernel_runs(monkeypatch):
    monkeypatch.setattr(nuts, "sampler", lambda: None)
    with pytest.warns(
        pyroda.PyrodaWarning, match="pip install ziglang|effective sample size"
    ) as said:
        assert marginal_draws(num_samples=10, num_chains=1).shape == (1, 10)
    assert "pip install ziglang" in str(said[0].message)


@pytest.mark.parametrize(
    "option", [{"target_accept_prob": 1.0}, {"max_tree_depth": 0}, {"full_mass": "yes"}]
)
def test_bad_options_are_named(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        pyroda.MCMCSmoother(partial(pyroda.NUTS, **option), num_samples=1)
