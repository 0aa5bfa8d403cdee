"""Seeds, and compilation changing nothing but speed."""

from functools import partial

import pyro
import pyro.distributions as dist
import pytest
import torch

import pyroda
from tests.support.compare import assert_close
from tests.support.models import NAN, base_observations, scalar, unknown_drift


def short_nuts(**options):
    kernel = partial(pyro.infer.NUTS, max_tree_depth=2)
    smoother = pyroda.KalmanSmoother()
    return pyroda.MCMCSmoother(
        kernel, num_samples=6, warmup_steps=6, marginalize=smoother, **options
    )


each_random_engine = pytest.mark.parametrize(
    ("make", "model"),
    [
        pytest.param(lambda **options: pyroda.EnKF(20, **options), scalar(), id="enkf"),
        pytest.param(
            lambda **options: pyroda.ParticleFilter(20, **options), scalar(), id="particle"
        ),
        pytest.param(short_nuts, unknown_drift, id="mcmc"),
    ],
)


def means(engine, model):
    return engine.run(model, base_observations())["x"].mean


@each_random_engine
def test_a_seed_repeats_and_leaves_the_global_generator_alone(make, model):
    engine, before = make(seed=1), torch.get_rng_state()
    first = means(engine, model)
    assert torch.equal(torch.get_rng_state(), before)
    pyro.set_rng_seed(99)
    assert torch.equal(means(engine, model), first)
    assert not torch.equal(means(make(seed=2), model), first)


@each_random_engine
def test_without_a_seed_runs_follow_the_global_one(make, model):
    engine = make()
    pyro.set_rng_seed(5)
    first, second = means(engine, model), means(engine, model)
    pyro.set_rng_seed(5)
    assert torch.equal(means(engine, model), first)
    assert not torch.equal(second, first)


def test_map_with_a_seed_repeats_and_leaves_the_global_generator_alone():
    engine, before = pyroda.MAP(marginalize=pyroda.KalmanSmoother(), seed=1), torch.get_rng_state()
    assert torch.equal(means(engine, unknown_drift), means(engine, unknown_drift))
    assert torch.equal(torch.get_rng_state(), before)


def test_path_draws_take_a_seed():
    posterior = pyroda.KalmanSmoother().run(scalar(), base_observations())
    before = torch.get_rng_state()
    first, again, other = (posterior.sample(5, seed=seed)["x"] for seed in (1, 1, 2))
    assert torch.equal(again, first)
    assert not torch.equal(other, first)
    assert torch.equal(torch.get_rng_state(), before)


def swirl(y, strength):
    def init():
        return pyro.sample("x", dist.Normal(torch.zeros(2), 1.0).to_event(1))

    def step(x, y_t):
        x = pyro.sample("x", dist.Normal(strength * x.roll(1).sin(), 0.5).to_event(1))
        pyro.sample("y", dist.Normal(x, 1.0).to_event(1), obs=y_t)
        return x

    return pyroda.scan(step, init, y)


@pytest.mark.parametrize("name", ["EnKF", "ParticleFilter"])
@pytest.mark.filterwarnings("error::pyroda.PyrodaWarning")
def test_compiling_changes_only_the_speed(name):
    # A prime length leaves a remainder, however many steps are compiled together.
    y = torch.randn(37, 2)
    y[5], y[9, 0] = NAN, NAN
    # The second value would expose one that was baked into the compiled code.
    for strength in torch.tensor([0.9, 0.4]):
        compiled, plain = (
            getattr(pyroda, name)(50, seed=0, compile=compile).run(swirl, y, strength)
            for compile in (True, False)
        )
        assert_close(compiled["x"].mean, plain["x"].mean)
        assert_close(compiled["x"].variance, plain["x"].variance)
        assert_close(compiled.log_likelihoods, plain.log_likelihoods)


@pytest.mark.parametrize("name", ["KalmanFilter", "KalmanSmoother"])
def test_the_kalman_kernel_changes_only_the_speed(name):
    y = torch.randn(37)
    y[5] = NAN
    compiled, plain = (
        getattr(pyroda, name)(compile=compile).run(scalar(factor=0.9), y)
        for compile in (True, False)
    )
    assert_close(compiled["x"].mean, plain["x"].mean, rtol=1e-11, atol=1e-12)
    assert_close(compiled["x"].variance, plain["x"].variance, rtol=1e-11, atol=1e-12)
    assert_close(compiled.log_likelihoods, plain.log_likelihoods, rtol=1e-11, atol=1e-12)
