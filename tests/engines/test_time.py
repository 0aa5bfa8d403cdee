"""Row ``i`` of the results belongs to row ``i`` of the inputs."""

import pyro
import pyro.distributions as dist
import pytest
import torch

import pyroda
from tests.support import engines
from tests.support.compare import assert_close
from tests.support.dense import scalar_joint
from tests.support.engines import each_engine
from tests.support.models import NAN, base_observations, scalar


def driven(move):
    """A random walk about ``move(x, covariate)``."""

    def step(x, row):
        y_t, covariate = row
        x = pyro.sample("x", dist.Normal(move(x, covariate), 1.0))
        pyro.sample("y", dist.Normal(x, 1.0), obs=y_t)
        return x

    def model(y, covariates):
        return pyroda.scan(step, lambda: pyro.sample("x", dist.Normal(0.0, 1.0)), (y, covariates))

    return model


@each_engine(engines.ALL)
def test_time_varying_factors(engine):
    runs = engine.runs(driven(torch.mul), base_observations(), torch.tensor([1.0, 2.0, 0.5]))
    runs.check(lambda posterior: posterior.log_likelihood, -5.660818)
    runs.check(lambda posterior: posterior["x"].mean[-1], 2.056911)
    if engine in engines.SMOOTHERS:
        runs.check(lambda posterior: posterior["x"].mean, [0.991870, 2.227642, 2.056911])


@each_engine(engines.ALL)
def test_unobserved_future_steps_use_their_own_inputs(engine):
    y, pushes = torch.tensor([1.0, 2.0, 3.0, NAN, NAN]), torch.tensor([0.0, 0.0, 0.0, 10.0, 20.0])
    runs = engine.runs(driven(torch.add), y, pushes)
    runs.check(lambda posterior: posterior["x"].mean[3:], [12.428571, 32.428571])
    runs.check(lambda posterior: posterior["x"].variance[3:], [1.619048, 2.619048])


@each_engine(engines.ALL)
def test_length_without_inputs(engine):
    def step(x, nothing):
        assert nothing is None
        return pyro.sample("x", dist.Normal(x + 1.0, 1.0))

    def model():
        return pyroda.scan(step, lambda: pyro.sample("x", dist.Normal(0.0, 1.0)), length=3)

    runs = engine.runs(model)
    runs.check(lambda posterior: posterior["x"].mean, [1, 2, 3])
    runs.check(lambda posterior: posterior["x"].variance, [2, 3, 4])


@each_engine(engines.ALL)
def test_python_branch_on_an_input_falls_back_and_says_so_once(engine):
    model = driven(lambda x, switch: 2.0 * x if switch > 0 else 0.5 * x)
    joint = scalar_joint([1, 2, 3], factor=[2.0, 0.5, 2.0])
    inputs = base_observations(), torch.tensor([1.0, -1.0, 1.0])
    with pytest.warns(pyroda.PyrodaWarning, match="falls back") as warnings:
        runs = engine.runs(model, *inputs)
    assert sum(w.category is pyroda.PyrodaWarning for w in warnings) <= len(runs.posteriors)
    runs.check(lambda posterior: posterior.log_likelihood, joint.log_likelihood())


@each_engine(engines.KALMAN_FILTERS)
def test_a_settled_covariance_responds_to_a_late_gap(engine):
    y = torch.arange(200.0).sin()
    y[150:153] = NAN
    joint, posterior = scalar_joint(y), engine.run(scalar(), y)
    for row in (149, 152, 153, 199):
        mean, covariance = joint.condition(joint.sites["x"][row], row + 1)
        assert_close(posterior["x"].mean[row], mean.item())
        assert_close(posterior["x"].variance[row], covariance.item())
    assert_close(posterior.log_likelihood, joint.log_likelihood())
