"""pyroda's kernels in Pyro's own ``MCMC``, on models with no time in them."""

import pickle
from functools import partial

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import MCMC

import pyroda
from tests.engines.sampling.test_samplers import each_kernel
from tests.support.compare import assert_chain_mean_close, assert_close


def run(kernel, *args, samples=1500, **options):
    mcmc = MCMC(kernel, samples, options.pop("warmup", 200), disable_progbar=True, **options)
    mcmc.run(*args)
    return mcmc


def gaussian(observation=None):
    x = pyro.sample("x", dist.Normal(5.0, 1.0))
    if observation is not None:
        pyro.sample("y", dist.Normal(x, 1.0), obs=observation)


@each_kernel
def test_gaussian_posterior(kernel):
    draws = run(kernel(gaussian), torch.tensor(7.0)).get_samples(group_by_chain=True)["x"]
    assert_chain_mean_close(draws, 6.0)
    assert_chain_mean_close((draws - 6).square(), 0.5)


@pytest.mark.parametrize("form", ["noise", "path"])
def test_pcn_without_data_accepts_every_proposal(form):
    mcmc = run(pyroda.PCN(gaussian, form=form), samples=200)
    assert mcmc.diagnostics()["acceptance rate"] == {"chain 0": 1.0}


@each_kernel
def test_constrained_conjugate_and_dependent_priors(kernel):
    def model():
        rate = pyro.sample("rate", dist.Gamma(2.0, 1.0))
        pyro.sample("count", dist.Poisson(rate), obs=torch.tensor(4.0))
        shares = pyro.sample("shares", dist.Dirichlet(torch.ones(3)))
        with pyro.poutine.scale(scale=2.0):
            pyro.sample("pick", dist.Categorical(shares), obs=torch.tensor(0))
        pyro.sample("below", dist.Uniform(0.0, rate))
        pyro.sample("near", dist.Normal(shares[0], 1.0))

    draws = run(kernel(model), samples=2500, warmup=400).get_samples(group_by_chain=True)
    for name, mean in {"rate": 3.0, "shares": [0.6, 0.2, 0.2], "below": 1.5, "near": 0.6}.items():
        assert_chain_mean_close(draws[name], mean)


@pytest.mark.filterwarnings("ignore:num_chains=")
@each_kernel
def test_chains_in_turn_differ_and_the_kernel_pickles(kernel):
    made = pickle.loads(pickle.dumps(kernel(gaussian)))
    chains = [run(made, torch.tensor(7.0), samples=20, warmup=5).get_samples()["x"] for _ in "ab"]
    assert not torch.equal(*chains)
    pickle.dumps(made)


def test_initial_values_are_the_sites_own():
    def model():
        pyro.sample("scale", dist.LogNormal(0.0, 1.0))

    start = {"scale": torch.tensor(9.0)}
    mcmc = run(pyroda.PCN(model, beta=1e-9), samples=2, warmup=0, initial_params=start)
    assert_close(mcmc.get_samples()["scale"], 9.0, rtol=1e-6)


@pytest.mark.parametrize(
    "make",
    [
        partial(pyroda.PCN, beta=0.0),
        partial(pyroda.PCN, beta=1.5),
        partial(pyroda.PCN, form="state"),
        partial(pyroda.RandomWalk, covariance=-1.0),
        partial(pyroda.RandomWalk, covariance=[[1.0, 2.0], [2.0, 1.0]]),
    ],
)
def test_bad_options(make):
    with pytest.raises(ValueError, match=next(iter(make.keywords))):
        make(gaussian)
