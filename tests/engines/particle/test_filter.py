"""The particle filter against exact answers for non-Gaussian and discrete models."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import stats

import pyroda
from tests.support import models
from tests.support.compare import assert_close
from tests.support.dense import scalar_joint
from tests.support.engines import PARTICLE_FILTER, replicate
from tests.support.grid import forward, quadrature_filter
from tests.support.models import NAN, base_observations, scalar

each_scheme = pytest.mark.parametrize(
    "resampling", ["systematic", "stratified", "residual", "multinomial"]
)


def chain(prior, dynamics, sensor):
    def step(x, y_t):
        x = pyro.sample("x", dynamics(x))
        pyro.sample("y", sensor(x), obs=y_t)
        return x

    return lambda y: pyroda.scan(step, lambda: pyro.sample("x", prior()), y)


def check_against(exact, model, y):
    means, variances, log_likelihood = exact
    runs = PARTICLE_FILTER.runs(model, torch.tensor(y))
    # The allowance is for the quadrature's own error.
    runs.check(lambda posterior: posterior["x"].mean, means, atol=1e-3)
    runs.check(lambda posterior: posterior["x"].variance, variances, atol=1e-3)
    runs.check(lambda posterior: posterior.log_likelihood, log_likelihood, atol=1e-3)


# Dynamics in Pyro and in SciPy, the sensor in both, and observations.
CONTINUOUS = {
    "sin-map": (
        lambda x: dist.Normal(2.5 * x.sin(), 0.3),
        lambda x: stats.norm(2.5 * np.sin(x), 0.3),
        lambda x: dist.Normal(x, 1.0),
        lambda x: stats.norm(x, 1.0),
        [0.5, 2.0, NAN, 1.0, 2.5],
    ),
    "counts": (
        lambda x: dist.Normal(0.8 * x, 0.5),
        lambda x: stats.norm(0.8 * x, 0.5),
        lambda x: dist.Poisson(x.exp()),
        lambda x: stats.poisson(np.exp(x)),
        [2.0, 0.0, NAN, 4.0, 1.0],
    ),
    "stochastic-volatility": (
        lambda x: dist.Normal(0.9 * x, 0.4),
        lambda x: stats.norm(0.9 * x, 0.4),
        lambda x: dist.Normal(0.0, (x / 2).exp()),
        lambda x: stats.norm(0.0, np.exp(x / 2)),
        [0.3, -2.0, NAN, 1.5, 0.1],
    ),
    "heavy-tails": (
        lambda x: dist.StudentT(8.0, 0.7 * x, 0.5),
        lambda x: stats.t(8.0, 0.7 * x, 0.5),
        lambda x: dist.Laplace(x, 1.0),
        lambda x: stats.laplace(x, 1.0),
        [0.3, -1.0, NAN, 2.0, 0.1],
    ),
}


@pytest.mark.parametrize("name", CONTINUOUS)
def test_continuous_states_match_quadrature(name):
    dynamics, exact_dynamics, sensor, exact_sensor, y = CONTINUOUS[name]
    grid = np.linspace(-10, 10, 801)
    exact = quadrature_filter(grid, stats.norm(), exact_dynamics, exact_sensor, y)
    check_against(exact, chain(lambda: dist.Normal(0.0, 1.0), dynamics, sensor), y)


def test_positive_states_match_quadrature():
    y = [1.0, NAN, 0.4, 2.0]
    exact = quadrature_filter(
        np.linspace(0.01, 15, 1500),
        stats.gamma(8.0, scale=1 / 8),
        lambda x: stats.gamma(10.0, scale=x / 10),
        lambda x: stats.lognorm(0.7, scale=x),
        y,
    )
    model = chain(
        lambda: dist.Gamma(8.0, 8.0),
        lambda x: dist.Gamma(10.0, 10.0 / x),
        lambda x: dist.LogNormal(x.log(), 0.7),
    )
    check_against(exact, model, y)


def test_hidden_markov_model_matches_the_forward_algorithm():
    prior = torch.tensor([0.5, 0.3, 0.2])
    transition = torch.tensor([[0.8, 0.2, 0.0], [0.1, 0.6, 0.3], [0.3, 0.1, 0.6]])
    emission = torch.tensor([[0.9, 0.1], [0.5, 0.5], [0.2, 0.8]])
    y = [0, 1, 1, 0, 1]
    model = chain(
        lambda: dist.Categorical(prior),
        lambda x: dist.Categorical(transition[x]),
        lambda x: dist.Categorical(emission[x]),
    )
    exact = forward(np.arange(3), prior.numpy(), transition.numpy(), emission.numpy().T[y])
    check_against(exact, model, y)


def test_binary_switch_matches_the_forward_algorithm():
    y = [0.1, 1.8, NAN, 2.2, -0.3]
    model = chain(
        lambda: dist.Bernoulli(0.5),
        lambda x: dist.Bernoulli(0.1 + 0.7 * x),
        lambda x: dist.Normal(2.0 * x, 1.0),
    )
    likelihoods = stats.norm([0.0, 2.0]).pdf(np.array(y)[:, None])
    transition = np.array([[0.9, 0.1], [0.2, 0.8]])
    check_against(forward(np.arange(2), np.full(2, 0.5), transition, likelihoods), model, y)


def check_base_case(**options):
    def make(seed):
        return pyroda.ParticleFilter(4000, seed=seed, compile=False, **options)

    runs = replicate(make, scalar(), base_observations())
    runs.check(lambda posterior: posterior["x"].mean, models.FILTERED_MEANS)
    runs.check(lambda posterior: posterior["x"].variance, models.FILTERED_VARIANCES)
    runs.check(lambda posterior: posterior.log_likelihood, models.LOG_LIKELIHOOD)


@pytest.mark.parametrize("ess_threshold", [0.0, 0.5, 1.0])
def test_every_threshold_gives_the_same_answer(ess_threshold):
    check_base_case(ess_threshold=ess_threshold)


@each_scheme
def test_every_resampling_scheme_gives_the_same_answer(resampling):
    check_base_case(resampling=resampling, ess_threshold=1.0)


@each_scheme
def test_evidence_is_unbiased_with_three_particles(resampling):
    def make(seed):
        return pyroda.ParticleFilter(
            3, resampling=resampling, ess_threshold=1.0, seed=seed, compile=False
        )

    y = [0.5, 0.0, 0.5]
    exact = scalar_joint(y).log_likelihood()
    runs = replicate(make, scalar(), torch.tensor(y), count=100)
    runs.check(lambda posterior: (posterior.log_likelihood - exact).exp(), 1.0)


def test_resampling_keeps_the_effective_sample_size_up():
    def effective_sizes(ess_threshold):
        engine = pyroda.ParticleFilter(500, ess_threshold=ess_threshold, seed=0)
        return engine.run(scalar(), torch.zeros(60)).diagnostics["ess"]

    never, always = effective_sizes(0.0), effective_sizes(1.0)
    assert never.shape == (60,)
    assert 1 - 1e-9 <= never[-1] < 25
    assert ((always > 250) & (always <= 500 + 1e-9)).all()


def test_a_far_outlier_does_not_underflow():
    posterior = PARTICLE_FILTER.run(scalar(), torch.tensor([1.0, 1000.0, 3.0]))
    assert posterior.log_likelihoods.isfinite().all()
    assert posterior["x"].mean.isfinite().all()


def test_all_weights_zero_is_a_divergence_with_the_results_so_far():
    model = chain(
        lambda: dist.Normal(0.0, 0.1),
        lambda x: dist.Normal(x, 0.1),
        lambda x: dist.Uniform(x - 5.0, x + 5.0),
    )
    with pytest.raises(pyroda.DivergenceError, match=r"\b2\b") as caught:
        PARTICLE_FILTER.run(model, torch.tensor([0.0, 0.1, 100.0, 0.0]))
    assert caught.value.step == 2
    assert caught.value.posterior["x"].mean.shape == (2,)
    assert_close(caught.value.posterior.log_likelihoods, np.log([0.1, 0.1]))
