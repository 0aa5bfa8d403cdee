"""Precision, flat priors, units and dtypes."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch

import pyroda
from tests.support import engines, models
from tests.support.compare import assert_close
from tests.support.engines import each_engine
from tests.support.models import base_observations, constant, scalar


@each_engine([*engines.KALMAN, engines.ENKF])
def test_flat_prior_in_float32_keeps_its_variance(engine):
    torch.set_default_dtype(torch.float32)
    runs = engine.runs(constant(prior=(0.0, 1e4), noise=1.0), torch.ones(1))
    runs.check(lambda posterior: posterior["x"].mean, [1.0], atol=1e-3)
    runs.check(lambda posterior: posterior["x"].variance, [1.0], atol=1e-3)


@pytest.mark.parametrize(
    ("engine", "num_steps"),
    [
        (engines.KALMAN_FILTER, 100_000),
        (engines.KALMAN_SMOOTHER, 100_000),
        (engines.TORCH_FILTER, 3_000),
    ],
    ids=lambda value: getattr(value, "name", None),
)
def test_long_float32_run_does_not_drift(engine, num_steps):
    torch.set_default_dtype(torch.float32)
    posterior = engine.run(scalar(), torch.zeros(num_steps))
    assert posterior["x"].variance.dtype == torch.float32
    assert_close(posterior["x"].variance[-1], 0.618034, atol=1e-6)
    assert_close(posterior.log_likelihood, posterior.log_likelihoods.double().sum(), rtol=1e-5)


@each_engine(engines.ALL)
def test_zero_process_noise(engine):
    runs = engine.runs(scalar(drift=0.0), base_observations())
    rows = slice(None) if engine in engines.SMOOTHERS else -1
    runs.check(lambda posterior: posterior["x"].mean[rows], 1.5)
    runs.check(lambda posterior: posterior["x"].variance[rows], 0.25)
    runs.check(lambda posterior: posterior.log_likelihood, -5.949963)


def in_units(units):
    """Two coupled components, each measured in its own unit."""
    transition = torch.tensor([[0.9, 0.3], [-0.2, 0.7]]) * units[:, None] / units
    process_root = torch.tensor([[1.0, 0.0], [0.5, 0.8]]) * units[:, None]

    def init():
        return pyro.sample("x", dist.Normal(units, 2 * units).to_event(1))

    def step(x, y_t):
        x = pyro.sample("x", dist.MultivariateNormal(transition @ x, scale_tril=process_root))
        pyro.sample("y", dist.Normal(x, units).to_event(1), obs=y_t)
        return x

    y = torch.tensor([[1.0, 0.5], [2.0, -1.0], [0.0, 0.3], [1.5, 1.0]]) * units
    return lambda y: pyroda.scan(step, init, y), y


@pytest.mark.parametrize("units", [(1e-12, 1e-12), (1e12, 1e12), (1e-9, 1e9)], ids=str)
@each_engine(engines.ALL)
def test_a_change_of_units_changes_nothing_else(engine, units):
    units = torch.tensor(units)
    plain, scaled = engine.run(*in_units(torch.ones(2))), engine.run(*in_units(units))
    assert_close(scaled["x"].mean / units, plain["x"].mean)
    assert_close(scaled["x"].stddev / units, plain["x"].stddev)
    assert_close(scaled.log_likelihoods + units.log().sum(), plain.log_likelihoods)


@each_engine(engines.ALL)
def test_a_large_offset_does_not_cancel_the_variance(engine):
    plain = engine.run(scalar(), base_observations())
    shifted = engine.run(scalar(prior=(1e9, 1.0)), base_observations() + 1e9)
    # Round-off can move a resampled particle to its neighbour.
    atol = 1e-2 if engine is engines.PARTICLE_FILTER else 1e-5
    assert_close(shifted["x"].mean - 1e9, plain["x"].mean, atol=atol)
    assert_close(shifted["x"].variance, plain["x"].variance, atol=atol)


each_mismatch = pytest.mark.parametrize(
    ("default", "dtype"), [(torch.float32, torch.float64), (torch.float64, torch.float32)], ids=str
)


@each_mismatch
@each_engine(engines.ALL)
def test_results_take_the_dtype_of_the_data(engine, default, dtype):
    torch.set_default_dtype(default)
    runs = engine.runs(scalar(), base_observations(dtype))
    posterior = runs.posteriors[0]
    results = posterior["x"].mean, posterior["x"].variance, posterior.log_likelihood
    assert {result.dtype for result in results} == {dtype}
    atol = 1e-12 if dtype == torch.float64 else 1e-5
    runs.check(lambda posterior: posterior["x"].mean[-1], 17 / 7, atol=atol)
    assert torch.get_default_dtype() == default


@each_mismatch
@each_engine(engines.ALL)
def test_tensors_made_inside_the_model_follow_the_data(engine, default, dtype):
    def model(y):
        def init():
            return pyro.sample("x", dist.Normal(torch.zeros(2), 1.0).to_event(1))

        def step(x, y_t):
            x = pyro.sample("x", dist.Normal(torch.eye(2) @ x, 1.0).to_event(1))
            pyro.sample("y", dist.Normal(x[0], 1.0), obs=y_t)
            return x

        return pyroda.scan(step, init, y)

    torch.set_default_dtype(default)
    runs = engine.runs(model, base_observations(dtype))
    assert runs.posteriors[0]["x"].mean.dtype == dtype
    runs.check(lambda posterior: posterior.log_likelihood, models.LOG_LIKELIHOOD, atol=1e-5)


@each_engine(engines.ALL)
def test_integer_observations_give_floating_results(engine):
    posterior = engine.run(scalar(), torch.tensor([1, 2, 3]))
    assert posterior["x"].mean.dtype == torch.float64
    assert_close(posterior["x"].mean, engine.run(scalar(), base_observations())["x"].mean)


def test_integer_counts_under_the_particle_filter():
    def step(x, count):
        x = pyro.sample("x", dist.Normal(0.8 * x, 0.5))
        pyro.sample("count", dist.Poisson(x.exp()), obs=count)
        return x

    def model(counts):
        return pyroda.scan(step, lambda: pyro.sample("x", dist.Normal(0.0, 1.0)), counts)

    counts = torch.tensor([0, 3, 1])
    integer, floating = (engines.PARTICLE_FILTER.run(model, y) for y in (counts, counts.double()))
    assert integer["x"].mean.dtype == torch.float64
    assert math.isfinite(integer.log_likelihood)
    assert_close(integer["x"].mean, floating["x"].mean)
