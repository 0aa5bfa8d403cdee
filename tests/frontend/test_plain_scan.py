"""With no engine around it, a scan is an ordinary Pyro model."""

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO
from pyro.infer.autoguide import AutoDelta
from scipy import stats

import pyroda
from tests.support import models
from tests.support.compare import assert_chain_mean_close, assert_close, assert_mean_close
from tests.support.models import NAN, base_observations, scalar

PATH = [0.5, 1.0, 1.5, 2.5]


def on_path(model):
    return pyro.condition(model, {f"x_{t}": torch.tensor(x) for t, x in enumerate(PATH)})


def test_sites_are_numbered_by_step():
    trace = poutine.trace(scalar()).get_trace(base_observations())
    assert trace.stochastic_nodes == ["x_0", "x_1", "x_2", "x_3"]
    assert trace.observation_nodes == ["y_1", "y_2", "y_3"]
    assert trace.nodes["y_2"]["value"] == 2.0


def test_returns_one_state_per_input_row():
    assert_close(on_path(scalar())(base_observations()), PATH[1:])


def test_stacks_tuple_and_dict_states():
    start = torch.tensor(0.0), torch.ones(2)
    count, doubled = pyroda.scan(lambda x, _: (x[0] + 1, 2 * x[1]), lambda: start, length=3)
    assert_close(count, [1, 2, 3])
    assert_close(doubled, [[2, 2], [4, 4], [8, 8]])

    def add(state, row):
        return {"total": state["total"] + row["amount"]}

    states = pyroda.scan(add, lambda: {"total": torch.tensor(0.0)}, {"amount": base_observations()})
    assert_close(states["total"], [1, 3, 6])


def test_log_density_leaves_out_a_missing_observation():
    trace = poutine.trace(on_path(scalar())).get_trace(torch.tensor([1.0, NAN, 3.0]))
    states = stats.norm.logpdf(PATH, [0.0, *PATH[:-1]]).sum()
    observations = stats.norm.logpdf([1.0, 3.0], [PATH[1], PATH[3]]).sum()
    assert_close(trace.log_prob_sum(), states + observations)


def test_log_density_and_gradient_leave_out_a_missing_component():
    loc = torch.tensor([0.2, 0.4], requires_grad=True)
    correlated = torch.tensor([[4.0, 1.0], [1.0, 2.0]])

    def step(x, y_t):
        pyro.sample("independent", dist.Normal(x, 2.0).to_event(1), obs=y_t)
        pyro.sample("correlated", dist.MultivariateNormal(x, correlated), obs=y_t)
        return x

    y = torch.tensor([[1.0, NAN]])
    log_density = poutine.trace(pyroda.scan).get_trace(step, lambda: loc, y).log_prob_sum()
    log_density.backward()
    assert_close(log_density, 2 * stats.norm.logpdf(1.0, 0.2, 2.0))
    assert_close(loc.grad, [0.4, 0.0])


def test_predictive_draws_from_the_prior():
    draws = Predictive(scalar(), num_samples=300)(base_observations())["x_3"]
    assert_mean_close(draws, 0.0)
    assert_mean_close(draws.square(), 4.0)


def test_autodelta_finds_the_smoothed_means():
    model, y = scalar(), torch.tensor([1.0, NAN, 3.0])
    guide = AutoDelta(model)
    svi = SVI(model, guide, pyro.optim.SGD({"lr": 0.3}), Trace_ELBO())
    for _ in range(100):
        svi.step(y)
    mode = guide.median()
    assert_close([mode[f"x_{t}"] for t in (1, 2, 3)], [12 / 11, 19 / 11, 26 / 11], atol=1e-4)


def test_nuts_finds_the_smoothed_means():
    mcmc = MCMC(NUTS(scalar()), num_samples=200, warmup_steps=60, disable_progbar=True)
    mcmc.run(base_observations())
    draws = mcmc.get_samples(group_by_chain=True)
    path = torch.stack([draws[f"x_{t}"] for t in (1, 2, 3)], -1)
    assert_chain_mean_close(path, models.SMOOTHED_MEANS)
