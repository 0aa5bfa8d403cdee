"""``MCMCSmoother`` returns draws of the parameters, and states averaged over them."""

from functools import partial

import numpy as np
import pyro
import torch

import pyroda
from tests.support import drift_posterior, models
from tests.support.compare import assert_chain_mean_close, assert_mean_close
from tests.support.drift_posterior import OBSERVATIONS
from tests.support.engines import replicate
from tests.support.models import base_observations, scalar, unknown_drift


def marginal_nuts(**options):
    kernel = partial(pyro.infer.NUTS, max_tree_depth=3)
    return pyroda.MCMCSmoother(kernel, marginalize=pyroda.KalmanSmoother(), seed=0, **options)


def test_parameters_and_states_match_quadrature():
    num_samples = 200
    engine = marginal_nuts(num_samples=num_samples, warmup_steps=50)
    posterior = engine.run(unknown_drift, torch.tensor(OBSERVATIONS))
    draws = posterior.parameters["drift"]
    assert draws.shape == (1, num_samples)
    assert_chain_mean_close(draws, drift_posterior.expectation(lambda drift: drift))

    # Given the drifts, the states are an even mixture of Gaussians. An engine may report its
    # moments, or those of one path per drift, so allow five standard errors of the latter.
    means, variances = np.stack([drift_posterior.smoothed(d) for d in draws[0].tolist()], 1)
    mean, variance = means.mean(0), variances.mean(0) + means.var(0)
    mean_error = np.abs(posterior["x"].mean.numpy() - mean)
    variance_error = np.abs(posterior["x"].variance.numpy() - variance)
    assert (mean_error < 5 * np.sqrt(variance / num_samples)).all()
    assert (variance_error < 5 * variance * np.sqrt(2 / num_samples)).all()


def test_two_chains_differ():
    engine = marginal_nuts(num_samples=10, warmup_steps=10, num_chains=2)
    posterior = engine.run(unknown_drift, base_observations())
    first, second = posterior.parameters["drift"]
    assert first.shape == (10,)
    assert not torch.equal(first, second)
    assert posterior.sample(7, seed=0)["x"].shape == (7, 3)


def test_without_marginalizing_it_samples_the_states():
    def make(seed):
        kernel = partial(pyro.infer.NUTS, max_tree_depth=2)
        return pyroda.MCMCSmoother(kernel, num_samples=30, warmup_steps=20, seed=seed)

    runs = replicate(make, scalar(), base_observations(), count=8)
    means = [posterior["x"].mean.numpy() for posterior in runs.posteriors]
    assert_mean_close(means, models.SMOOTHED_MEANS)
