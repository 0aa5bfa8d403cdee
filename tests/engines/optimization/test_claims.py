"""A fit claims only what it has checked."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import optimize

import pyroda
from tests.support.compare import assert_close
from tests.support.dense import scalar_joint
from tests.support.models import scalar


@pytest.mark.parametrize("marginalize", [pyroda.KalmanSmoother(), None])
def test_starts_differ_for_a_pyro_param(marginalize):
    def model(y):
        band = dist.constraints.interval(0.5, 1.1)
        frequency = pyro.param("frequency", torch.tensor(0.6), constraint=band)

        def step(x, row):
            x = pyro.sample("x", dist.Normal(0.5 * x, 0.05))
            pyro.sample("y", dist.Normal(x + (frequency * row[1]).sin(), 0.3), obs=row[0])
            return x

        pyroda.scan(step, lambda: torch.zeros(()), (y, torch.arange(60.0)))

    engine = pyroda.MAP(marginalize=marginalize, num_starts=20 if marginalize else 10, seed=0)
    fit = engine.run(model, (0.9 * torch.arange(60.0)).sin())
    assert_close(fit.parameters["frequency"], 0.9, atol=1e-3)
    assert len(fit.diagnostics["minima"]) > 1


def walk(deviation):
    def model(y):
        q = pyro.param("q", torch.tensor(1.0), constraint=dist.constraints.positive)

        def step(x, row):
            x = pyro.sample("x", dist.Normal(x, deviation(q, row[1])))
            pyro.sample("y", dist.Normal(x, 1.0), obs=row[0])
            return x

        dt = torch.tensor([1, 0, 2, 0, 1, 0.5])
        pyroda.scan(step, lambda: pyro.sample("x", dist.Normal(0.0, 1.0)), (y, dt))

    return model


@pytest.mark.parametrize(
    "engine", [pyroda.EM(), pyroda.MAP(marginalize=pyroda.KalmanSmoother())], ids=["em", "map"]
)
def test_a_nan_derivative_names_its_site_and_the_advice_works(engine):
    y = [1.0, 2.0, 5.0, 4.0, 0.0, 3.0]
    with pytest.raises(pyroda.ModelError, match="site 'x_2' by 'q'"):
        engine.run(walk(lambda q, dt: (q * dt).sqrt()), y)
    fit = engine.run(walk(lambda q, dt: q.sqrt() * dt.sqrt()), y)
    assert_close(fit.parameters["q"], 6.124, atol=5e-3)


@pytest.mark.parametrize(
    "marginalize", [pyroda.KalmanSmoother(), pyroda.ParticleFilter(50)], ids=["kalman", "particles"]
)
@pytest.mark.filterwarnings("ignore::pyroda.PyrodaWarning")
@pytest.mark.parametrize("iterations", [10, 60])
def test_svi_that_is_still_climbing_has_not_converged(marginalize, iterations):
    def model(y):
        scalar(factor=0.0, noise=10.0)(y - pyro.param("mean", torch.tensor(0.0)))

    engine = pyroda.MAP("svi", marginalize, max_iterations=iterations, seed=0)
    fit = engine.run(model, [4e5, 4e5, 4e5])
    assert not fit.diagnostics["converged"]


@pytest.mark.parametrize(
    ("unit", "drift_of"),
    [
        (1e5, torch.exp),
        (1.0, lambda own: (own - 14).exp()),
        (1.0, lambda own: own**2 + 1e-3),
        (1.0, lambda own: (0.01 + 1e-8 * own).abs()),
    ],
    ids=["large data", "plateau", "saddle", "small units"],
)
def test_a_flat_start_does_not_pass_for_the_mode(unit, drift_of):
    y = unit * (torch.randn(30).cumsum(0) + torch.randn(30))

    def model(y):
        drift, noise = (
            drift_of(pyro.param("drift", torch.zeros(()))),
            pyro.param("noise", torch.zeros(())).exp(),
        )
        scalar(drift=drift, noise=noise, prior=(0.0, unit))(y)

    def loss(logs):
        drift, noise = unit * np.exp(logs)
        return -scalar_joint(
            y.numpy(), drift=drift, noise=noise, prior=(0.0, unit)
        ).log_likelihood()

    fit = pyroda.MAP(marginalize=pyroda.KalmanSmoother()).run(model, y)
    assert fit.diagnostics["converged"]
    assert_close(-fit.log_likelihood, optimize.minimize(loss, [0.0, 0.0]).fun, atol=1e-3)
