"""Whole posteriors on real data, and short versions of the samplers' benchmarks."""

import pytest

import pyroda
from benchmarks import lynx_hare, refinement
from tests.support import models
from tests.support.compare import assert_chain_mean_close
from tests.support.real_data import nile_flow

pytestmark = pytest.mark.filterwarnings("ignore:The chains may not have converged")


def test_lynx_and_hare_match_posteriordb():
    posterior = lynx_hare.fit(num_chains=1, num_samples=200, warmup_steps=200)
    for name, (mean, deviation) in lynx_hare.REFERENCE.items():
        # The reference is rounded to about a fiftieth of a deviation.
        assert_chain_mean_close(posterior.parameters[name], mean, atol=deviation / 50)
        assert ((posterior.parameters[name].std((0, 1)) / deviation).log().abs() < 0.5).all()


def test_particle_marginal_metropolis_hastings_on_the_nile():
    flow = nile_flow()
    counts = {"num_samples": 1000, "warmup_steps": 300, "seed": 0}
    engine = pyroda.MCMCSmoother(
        pyroda.RandomWalk, marginalize=pyroda.ParticleFilter(300), **counts
    )
    drawn = engine.run(models.nile, flow).parameters
    assert_chain_mean_close(drawn["drift"], 42.3, atol=0.05)
    assert_chain_mean_close(drawn["noise"], 121.5, atol=0.05)


def test_pcn_keeps_its_acceptance_on_a_finer_grid_and_the_random_walk_does_not():
    (pcn, walk), (finer_pcn, finer_walk) = refinement.rates(2), refinement.rates(20)
    assert abs(finer_pcn - pcn) < 0.05
    assert finer_walk < walk / 5
