"""NaN, ``obs_mask`` and ``poutine.mask`` all mean missing, component by component."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine

import pyroda
from tests.support import engines
from tests.support.compare import assert_close
from tests.support.engines import each_engine
from tests.support.models import NAN, constant, scalar


@each_engine(engines.ALL)
def test_a_missing_step(engine):
    runs = engine.runs(scalar(), torch.tensor([1.0, NAN, 3.0]))
    smoothed, filtered = [12 / 11, 19 / 11, 26 / 11], [2 / 3, 2 / 3, 26 / 11]
    means = smoothed if engine not in engines.FILTERS else filtered
    runs.check(lambda posterior: posterior["x"].mean, means)
    runs.check(lambda posterior: posterior.log_likelihood, -3.945916)


@each_engine(engines.ALL)
def test_a_missing_component(engine):
    model = constant(prior=(0.0, 1.0), noise=1.0, size=(2,))
    runs = engine.runs(model, torch.tensor([[1.0, NAN]]))
    runs.check(lambda posterior: posterior["x"].mean, [0.5])
    runs.check(lambda posterior: posterior["x"].variance, [0.5])
    runs.check(lambda posterior: posterior.log_likelihood, -1.515512)


@each_engine(engines.ALL)
def test_nothing_observed_gives_the_prior(engine):
    runs = engine.runs(scalar(), torch.full((3,), NAN))
    runs.check(lambda posterior: posterior["x"].mean, [0, 0, 0])
    runs.check(lambda posterior: posterior["x"].variance, [2, 3, 4])
    assert_close(runs.posteriors[0].log_likelihood, 0.0)


def read_with_obs_mask(x, y_t, seen):
    pyro.sample("y", dist.Normal(x, 1.0), obs=y_t, obs_mask=seen)


def read_with_mask_handler(x, y_t, seen):
    with poutine.mask(mask=seen):
        pyro.sample("y", dist.Normal(x, 1.0), obs=y_t)


@pytest.mark.parametrize("read", [read_with_obs_mask, read_with_mask_handler])
@each_engine(engines.ALL)
def test_masks_mean_missing(engine, read):
    def step(x, row):
        x = pyro.sample("x", dist.Normal(x, 1.0))
        read(x, *row)
        return x

    def model(y, seen):
        return pyroda.scan(step, lambda: pyro.sample("x", dist.Normal(0.0, 1.0)), (y, seen))

    runs = engine.runs(model, torch.tensor([1.0, -999.0, 3.0]), torch.tensor([True, False, True]))
    runs.check(lambda posterior: posterior["x"].mean[-1], 26 / 11)
    runs.check(lambda posterior: posterior.log_likelihood, -3.945916)


@each_engine(engines.ALL)
def test_the_data_are_left_as_they_were(engine):
    y = torch.tensor([1.0, NAN, 3.0])
    engine.run(scalar(), y)
    torch.testing.assert_close(y, torch.tensor([1.0, NAN, 3.0]), equal_nan=True)
