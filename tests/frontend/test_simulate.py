"""``simulate`` draws every site, and lines the draws up as results are."""

import numpy as np
import pyro
import torch

import pyroda
from tests.support.compare import assert_close, assert_mean_close
from tests.support.linear_examples import NUM_STEPS, WITH_NOISY_SENSORS, each_example
from tests.support.models import NAN, scalar, unknown_drift


@each_example(WITH_NOISY_SENSORS)
def test_draws_have_time_first_and_fill_missing_observations(make_example):
    example = make_example(np.random.default_rng(0))
    draws = pyroda.simulate(example.model, example.inputs, seed=0)
    for name, shape in example.shapes.items():
        assert draws[name].shape == (NUM_STEPS, *shape)
    for name, observations in example.joint.observations.items():
        assert draws[name].reshape(NUM_STEPS, -1).shape == observations.shape
        assert draws[name].isfinite().all()


def test_draws_follow_the_model_and_ignore_the_given_observations():
    model = scalar(factor=0.5, drift=2.0, noise=0.5)
    draws = pyroda.simulate(model, torch.full((1000,), 99.0), seed=0)
    process = (draws["x"][1:] - 0.5 * draws["x"][:-1]) / 2.0
    sensor = (draws["y"] - draws["x"]) / 0.5
    for noise in (process, sensor):
        assert_mean_close(noise, 0.0)
        assert_mean_close(noise.square(), 1.0)
    assert_mean_close(process * sensor[1:], 0.0)


def test_parameters_are_drawn_unless_conditioned():
    y = torch.full((20,), NAN)
    first, second = (pyroda.simulate(unknown_drift, y, seed=seed)["drift"] for seed in (0, 1))
    assert first.shape == ()
    assert first != second
    still = pyro.condition(unknown_drift, {"drift": torch.tensor(1e-9)})
    assert_close(pyroda.simulate(still, y, seed=0)["x"].diff(), 0.0, atol=1e-7)


def test_a_seed_repeats_and_leaves_the_global_generator_alone():
    before = torch.get_rng_state()
    first, second = (pyroda.simulate(scalar(), y=torch.zeros(5), seed=3) for _ in range(2))
    assert torch.equal(first["y"], second["y"])
    assert torch.equal(torch.get_rng_state(), before)


def test_without_a_seed_it_follows_the_global_one():
    def draw():
        return pyroda.simulate(scalar(), torch.zeros(5))["y"]

    pyro.set_rng_seed(3)
    first, second = draw(), draw()
    pyro.set_rng_seed(3)
    assert torch.equal(draw(), first)
    assert not torch.equal(second, first)
