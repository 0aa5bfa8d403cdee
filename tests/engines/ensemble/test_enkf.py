"""What is particular to the ensemble Kalman filter."""

import pyro
import pyro.distributions as dist
import pytest
import torch

import pyroda
from tests.support import engines
from tests.support.compare import assert_close
from tests.support.models import constant, scalar


def test_inflation_stretches_the_analysis_about_its_mean():
    model, y = constant(prior=(10.0, 1.0), noise=1.0), torch.tensor([10.0, 10.0])
    plain = pyroda.EnKF(3, seed=0).run(model, y)
    inflated = pyroda.EnKF(3, inflation=1.1, seed=0).run(model, y)
    assert_close(inflated.predicted["x"].stddev[0], plain.predicted["x"].stddev[0])
    assert_close(inflated["x"].mean[0], plain["x"].mean[0])
    assert_close(inflated["x"].stddev[0], 1.1 * plain["x"].stddev[0])
    # The state never moves, so the next forecast shows the members that were carried on.
    assert_close(inflated.predicted["x"].stddev[1], 1.1 * plain["x"].stddev[0])


def test_nonlinear_sensor_gives_the_best_linear_estimate():
    def step(x, y_t):
        pyro.sample("y", dist.Normal(x**2, 0.5), obs=y_t)
        return x

    def model(y):
        return pyroda.scan(step, lambda: pyro.sample("x", dist.Normal(1.0, 0.5**0.5)), y)

    # For x ~ N(1, 1/2), x² has mean 3/2, variance 5/2 and covariance 1 with x.
    gain = 1 / (2.5 + 0.25)
    runs = engines.ENKF.runs(model, torch.tensor([3.0]))
    runs.check(lambda posterior: posterior["x"].mean, [1 + gain * (3.0 - 1.5)])
    runs.check(lambda posterior: posterior["x"].variance, [0.5 - gain])


def test_non_gaussian_dynamics_keep_their_moments():
    def step(x, _):
        return pyro.sample("x", dist.Uniform(x, x + 6.0))

    def model():
        return pyroda.scan(step, lambda: pyro.sample("x", dist.Exponential(1.0)), length=2)

    runs = engines.ENKF.runs(model)
    runs.check(lambda posterior: posterior["x"].mean, [4, 7])
    runs.check(lambda posterior: posterior["x"].variance, [4, 7])


def test_more_sensors_than_members():
    model = constant(prior=(0.0, 1.0), noise=1.0, size=(400,))
    runs = engines.replicate(lambda seed: pyroda.EnKF(20, seed=seed), model, torch.ones(1, 400))
    # The sampled prior variance moves the gain by far less than the perturbations move the mean.
    runs.check(lambda posterior: posterior["x"].mean, [400 / 401])


def test_overflow_is_a_divergence_with_the_results_so_far():
    with pytest.raises(pyroda.DivergenceError) as caught:
        pyroda.EnKF(10, seed=0).run(scalar(factor=1e60), torch.full((8,), torch.nan))
    assert 0 < caught.value.step < 8
    assert len(caught.value.posterior["x"].mean) == caught.value.step
