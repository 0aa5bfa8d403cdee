"""A filter is an effect handler: the states go out and one factor comes in."""

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.infer import MCMC, NUTS, SVI, Trace_ELBO
from pyro.infer.autoguide import AutoDelta, AutoNormal

import pyroda
from tests.support import drift_posterior, engines, models
from tests.support.compare import assert_chain_mean_close, assert_close, assert_mean_close
from tests.support.drift_posterior import OBSERVATIONS
from tests.support.engines import each_engine
from tests.support.models import base_observations, scalar, unknown_drift


@each_engine(engines.FILTERS)
def test_only_parameters_and_one_factor_remain(engine):
    handler = engine.make(0)
    assert isinstance(handler, poutine.messenger.Messenger)
    trace = poutine.trace(handler(unknown_drift)).get_trace(base_observations())
    assert trace.stochastic_nodes == ["drift"]
    assert len(trace.observation_nodes) == 1
    assert trace.nodes["_RETURN"]["value"] is None


@each_engine(engines.FILTERS)
def test_the_factor_is_the_marginal_likelihood(engine):
    def log_joint(seed):
        model = pyro.condition(engine.make(seed)(unknown_drift), {"drift": torch.tensor(1.7)})
        return poutine.trace(model).get_trace(torch.tensor(OBSERVATIONS)).log_prob_sum().item()

    estimates = [log_joint(seed) for seed in range(engines.NUM_REPLICATES)]
    assert_mean_close(estimates, drift_posterior.log_joint(1.7))


def test_works_as_a_context_manager_and_then_lets_go():
    with poutine.trace() as tracer, pyroda.KalmanFilter():
        scalar()(base_observations())
    assert_close(tracer.trace.log_prob_sum(), models.LOG_LIKELIHOOD, atol=1e-6)
    assert scalar()(base_observations()).shape == (3,)


@each_engine(engines.FILTERS)
def test_gradient_reaches_a_parameter_site(engine):
    drift = torch.tensor(0.5, requires_grad=True)
    model = pyro.condition(engine.make(0)(unknown_drift), {"drift": drift})
    trace = poutine.trace(model).get_trace(base_observations())
    trace.log_prob_sum(lambda name, site: name != "drift").backward()
    # Observations that climb by 1 a step want more drift than 0.5.
    assert 0 < drift.grad < 10


def test_nuts_draws_the_parameter_posterior():
    marginal = pyroda.KalmanFilter()(unknown_drift)
    mcmc = MCMC(NUTS(marginal), num_samples=200, warmup_steps=50, disable_progbar=True)
    mcmc.run(torch.tensor(OBSERVATIONS))
    draws = mcmc.get_samples(group_by_chain=True)
    assert list(draws) == ["drift"]
    assert_chain_mean_close(draws["drift"], drift_posterior.expectation(lambda drift: drift))


def test_svi_with_autodelta_finds_the_mode():
    marginal = pyroda.KalmanFilter()(unknown_drift)
    guide = AutoDelta(marginal)
    svi = SVI(marginal, guide, pyro.optim.SGD({"lr": 0.04}), Trace_ELBO())
    for _ in range(40):
        svi.step(torch.tensor(OBSERVATIONS))
    assert_close(guide.median()["drift"], drift_posterior.mode(), rtol=1e-4)


def test_svi_with_autonormal_recovers_a_gaussian_posterior():
    def model(y):
        return scalar(prior=(pyro.sample("start", dist.Normal(0.0, 1.0)), 1.0))(y)

    marginal = pyroda.KalmanFilter()(model)
    guide = AutoNormal(marginal)
    svi = SVI(marginal, guide, pyro.optim.SGD({"lr": 0.2}), Trace_ELBO())
    locations = []
    for _ in range(300):
        svi.step(base_observations())
        locations.append(guide.median()["start"].item())
    # The gradient is linear in the location, so the iterates average to the exact mean, 12/29.
    assert_chain_mean_close(torch.tensor([locations[30:]]), 12 / 29)
