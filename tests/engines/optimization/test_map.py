"""``MAP`` returns parameters and states together."""

import pyro
import pyro.distributions as dist
import pytest
import torch

import pyroda
from tests.support import drift_posterior, models
from tests.support.compare import assert_close
from tests.support.dense import scalar_joint
from tests.support.drift_posterior import OBSERVATIONS
from tests.support.models import NAN, base_observations, scalar, unknown_drift


@pytest.mark.parametrize(("method", "rtol"), [("lbfgs", 1e-4), ("svi", 2e-2)])
def test_marginal_mode_and_the_states_there(method, rtol):
    engine = pyroda.MAP(method=method, marginalize=pyroda.KalmanSmoother(), seed=0)
    posterior = engine.run(unknown_drift, torch.tensor(OBSERVATIONS))
    assert_close(posterior.parameters["drift"], drift_posterior.mode(), rtol=rtol)
    means, variances = drift_posterior.smoothed(posterior.parameters["drift"].item())
    assert_close(posterior["x"].mean, means)
    assert_close(posterior["x"].variance, variances)


def test_a_pyro_param_gets_its_maximum_likelihood_value():
    def model(y):
        drift = pyro.param("drift", torch.tensor(1.0), constraint=dist.constraints.positive)
        return scalar(drift=drift)(y)

    posterior = pyroda.MAP(marginalize=pyroda.KalmanSmoother()).run(
        model, torch.tensor(OBSERVATIONS)
    )
    best = drift_posterior.mode(
        lambda drift: scalar_joint(OBSERVATIONS, drift=drift).log_likelihood()
    )
    assert posterior.diagnostics["converged"]
    assert_close(posterior.parameters["drift"], best, rtol=1e-4)


def test_without_marginalizing_it_finds_the_most_likely_path():
    posterior = pyroda.MAP(seed=0).run(scalar(), base_observations())
    assert posterior.diagnostics["converged"]
    assert_close(posterior["x"].mean, models.SMOOTHED_MEANS, atol=1e-4)
    assert_close(posterior.initial["x"].mean, 4 / 7, atol=1e-4)


def test_a_flat_prior_gives_the_maximum_likelihood_start():
    model = scalar(factor=0.8, noise=0.5, prior=(0.0, 1e3))
    posterior = pyroda.MAP(seed=0).run(model, torch.tensor([1.0, 2.0, NAN]))
    assert_close(posterior.initial["x"].mean, 1.462766, atol=1e-3)


def test_nothing_to_fit_gives_the_smoother():
    posterior = pyroda.MAP(marginalize=pyroda.KalmanSmoother()).run(scalar(), base_observations())
    assert_close(posterior["x"].mean, models.SMOOTHED_MEANS)
