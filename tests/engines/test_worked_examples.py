"""Textbook examples with known answers."""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyroda
from tests.support import engines, models
from tests.support.compare import assert_close
from tests.support.dense import scalar_joint
from tests.support.engines import each_engine
from tests.support.models import NAN, base_observations, constant, scalar


@each_engine(engines.FILTERS)
def test_random_walk_filtered(engine):
    runs = engine.runs(scalar(), base_observations())
    runs.check(lambda posterior: posterior["x"].mean, models.FILTERED_MEANS)
    runs.check(lambda posterior: posterior["x"].variance, models.FILTERED_VARIANCES)
    runs.check(lambda posterior: posterior.log_likelihood, models.LOG_LIKELIHOOD)
    runs.check(lambda posterior: posterior.predicted["x"].mean, [0, 2 / 3, 3 / 2])
    runs.check(lambda posterior: posterior.predicted["x"].variance, [2, 5 / 3, 13 / 8])
    runs.check(lambda posterior: posterior.predicted["y"].mean, [0, 2 / 3, 3 / 2])
    runs.check(lambda posterior: posterior.predicted["y"].variance, [3, 8 / 3, 21 / 8])


@each_engine(engines.SMOOTHERS)
def test_random_walk_smoothed(engine):
    posterior = engine.run(scalar(), base_observations())
    assert_close(posterior["x"].mean, models.SMOOTHED_MEANS)
    assert_close(posterior["x"].variance, models.SMOOTHED_VARIANCES)
    assert_close(posterior.initial["x"].mean, 4 / 7)
    assert_close(posterior.log_likelihood, models.LOG_LIKELIHOOD, atol=1e-6)


@pytest.mark.parametrize(
    ("noise_variance", "mean", "variance"), [(1, 146 / 7, 3 / 7), (10, 20.375, 1.875)]
)
@each_engine(engines.ALL)
def test_two_observations_of_a_constant(engine, noise_variance, mean, variance):
    model = constant(prior=(20.0, math.sqrt(3)), noise=math.sqrt(noise_variance))
    runs = engine.runs(model, torch.tensor([19.0, 23.0]))
    runs.check(lambda posterior: posterior["x"].mean[-1], mean)
    runs.check(lambda posterior: posterior["x"].variance[-1], variance)


@pytest.mark.parametrize(
    ("sensor", "noise", "deviations"),
    [
        ([1.0, 0.0, 0.0], 7.0, [3.631462, 2.885124, 1.089075]),
        ([1.0, 0.0, 0.0], 1.0, [0.862508, 2.143624, 1.075694]),
        ([1.0, 1.0, 0.0], 5.0, [1.975293, 2.180325, 1.068403]),
    ],
)
@each_engine(engines.ALL)
def test_singular_process_noise(engine, sensor, noise, deviations):
    transition = torch.tensor([[0.9, 0.5, 0.3], [0.0, 0.5, 2.0], [0.0, 0.0, 0.4]])
    sensor, direction = torch.tensor(sensor), torch.tensor([0.0, 0.0, 1.0])

    def init():
        return pyro.sample("x", dist.Normal(torch.zeros(3), 20.0).to_event(1))

    def step(x, y_t):
        kick = pyro.sample("kick", dist.Normal(0.0, 1.0))
        x = pyro.deterministic("x", transition @ x + direction * kick)
        pyro.sample("y", dist.Normal(sensor @ x, noise), obs=y_t)
        return x

    # The deviations have settled by step 30, which keeps the replicates cheap.
    num_steps = 100 if engine.exact else 30
    runs = engine.runs(lambda y: pyroda.scan(step, init, y), torch.zeros(num_steps))
    runs.check(lambda posterior: posterior["x"].stddev[-1], deviations)


def four_states(prior_scale):
    """The initial state is the first of four. The second and third are observed."""
    return scalar(factor=0.8, noise=0.5, prior=(0.0, prior_scale)), torch.tensor([1.0, 2.0, NAN])


@each_engine(engines.ALL)
def test_four_states_variance_of_the_third(engine):
    runs = engine.runs(*four_states(math.sqrt(2)))
    runs.check(lambda posterior: posterior["x"].variance[1], 0.205171)


@each_engine(engines.SMOOTHERS)
def test_four_states_variance_of_the_first(engine):
    posterior = engine.run(*four_states(math.sqrt(2)))
    assert_close(posterior.initial["x"].variance, 0.976668, atol=1e-6)


@each_engine(engines.SMOOTHERS)
def test_four_states_with_a_flat_prior(engine):
    assert_close(engine.run(*four_states(1e6)).initial["x"].mean, 1.462766, atol=1e-6)


def weak_sensor(y, gains):
    def step(x, row):
        y_t, gain = row
        x = pyro.sample("x", dist.Normal(0.8 * x, 0.4))
        pyro.sample("y", dist.Normal(gain * x, 0.1), obs=y_t)
        return x

    return pyroda.scan(step, lambda: pyro.sample("x", dist.Normal(0.0, 1.0)), (y, gains))


def weak_sensor_inputs():
    gains = torch.ones(30)
    gains[10:20] = 0.1
    return torch.zeros(30), gains


@pytest.mark.parametrize("compile", ["auto", False])
def test_low_observability_orders_the_deviations(compile):
    inputs = weak_sensor_inputs()
    filtering = pyroda.KalmanFilter(compile=compile).run(weak_sensor, *inputs)
    smoothed = pyroda.KalmanSmoother(compile=compile).run(weak_sensor, *inputs)["x"].stddev
    forecast, filtered = filtering.predicted["x"].stddev, filtering["x"].stddev
    assert (forecast >= filtered).all()
    assert (filtered >= smoothed - 1e-12).all()
    for deviations in (forecast, filtered, smoothed):
        assert deviations[11:20].min() > deviations[1:10].max()
        assert deviations[11:20].min() > deviations[21:].max()


@each_engine(engines.FILTERS)
def test_low_observability_variances(engine):
    y, gains = weak_sensor_inputs()
    joint = scalar_joint(y, factor=0.8, drift=0.4, gain=gains.numpy(), noise=0.1)
    runs = engine.runs(weak_sensor, y, gains)
    runs.check(lambda posterior: posterior["x"].variance, joint.filtered("x")[1].ravel())


@each_engine(engines.FILTERS)
def test_filter_equals_forecast_in_gaps(engine):
    gaps = np.isin(np.arange(1, 101), [40, 41, 42, 43, 80, 81, 82, 83])
    y = torch.arange(100.0).sin()
    y[gaps] = NAN
    posterior = engine.run(scalar(factor=0.7, drift=math.sqrt(0.5), noise=math.sqrt(0.1)), y)
    filtered, forecast = posterior["x"], posterior.predicted["x"]
    assert_close(filtered.mean[gaps], forecast.mean[gaps])
    assert_close(filtered.variance[gaps], forecast.variance[gaps])
    assert_close(posterior.log_likelihoods[gaps], 0.0)
    assert (filtered.variance[~gaps] < forecast.variance[~gaps]).all()


# The limits below are (4.40) and Table 4.1 of Law, Stuart and Zygalakis (2015).
@pytest.mark.parametrize("factor", [0.8, 1.0, 1.2])
@each_engine(engines.FILTERS)
def test_limiting_variance_with_process_noise(engine, factor):
    drift, noise = 0.7, 0.9
    linear = noise**2 + drift**2 - (noise * factor) ** 2
    limit = (math.hypot(linear, 2 * factor * noise * drift) - linear) / (2 * factor**2)
    runs = engine.runs(scalar(factor=factor, drift=drift, noise=noise), torch.zeros(20))
    runs.check(lambda posterior: posterior["x"].variance[-1], limit)


@pytest.mark.parametrize("factor", [0.8, 1.0, 1.2])
@each_engine(engines.KALMAN_FILTERS)
def test_limiting_variance_without_process_noise(engine, factor):
    noise, steps = 0.9, np.arange(1, 101)
    posterior = engine.run(scalar(factor=factor, drift=0.0, noise=noise), torch.zeros(100))
    decay = factor ** (-2.0 * steps)
    precisions = decay + np.cumsum(decay * factor**2) / noise**2
    assert_close(posterior["x"].variance, 1 / precisions, atol=0)
    limit = max(0.0, noise**2 * (1 - factor**-2))
    assert_close(posterior["x"].variance[-1], limit, atol=noise**2 / 100 if factor == 1 else 1e-12)


@pytest.mark.parametrize("factor", [0.8, 1.0, 1.2])
@each_engine(engines.RANDOM_FILTERS)
def test_variance_without_process_noise_follows_the_recursion(engine, factor):
    settings = {"factor": factor, "drift": 0.0, "noise": 0.9}
    variances = scalar_joint(np.zeros(10), **settings).filtered("x")[1].ravel()
    runs = engine.runs(scalar(**settings), torch.zeros(10))
    runs.check(lambda posterior: posterior["x"].variance, variances)
