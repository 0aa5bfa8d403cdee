"""Real data against published figures. statsmodels ships the data and the reference files."""

import math
from importlib import resources

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyroda
from tests.support import engines
from tests.support.compare import assert_chain_mean_close, assert_close
from tests.support.engines import each_engine
from tests.support.models import nile, scalar
from tests.support.real_data import log_gdp, nile_flow

# Maximum-likelihood variances of the Nile's local level model, from Durbin and Koopman.
LEVEL_VARIANCE, OBSERVATION_VARIANCE = 1469.1, 15099.0


@pytest.fixture
def flow():
    return nile_flow()


def known_nile():
    variances = {"drift": LEVEL_VARIANCE, "noise": OBSERVATION_VARIANCE}
    values = {name: torch.tensor(math.sqrt(variance)) for name, variance in variances.items()}
    return pyro.condition(nile, values)


@each_engine(engines.ALL)
def test_nile_likelihood_and_last_level(engine, flow):
    runs = engine.runs(known_nile(), flow)
    runs.check(lambda posterior: posterior.log_likelihood, -639.714458)
    runs.check(lambda posterior: posterior["x"].mean[-1], 798.370, atol=1e-3)
    runs.check(lambda posterior: posterior["x"].variance[-1], 4032.16, atol=1e-2)


@each_engine(engines.SMOOTHERS)
def test_nile_first_level(engine, flow):
    level = engine.run(known_nile(), flow)["x"]
    assert_close(level.mean[0], 1109.906, atol=1e-3)
    assert_close(level.variance[0], 3968.52, atol=1e-2)


def test_nile_maximum_likelihood(flow):
    def model(y):
        drift = pyro.param("drift", torch.tensor(100.0), constraint=dist.constraints.positive)
        noise = pyro.param("noise", torch.tensor(100.0), constraint=dist.constraints.positive)
        return scalar(drift=drift, noise=noise, prior=(0.0, 1e7))(y)

    fit = pyroda.MAP(marginalize=pyroda.KalmanSmoother()).run(model, flow)
    assert fit.diagnostics["converged"]
    assert_close(fit.parameters["drift"] ** 2, LEVEL_VARIANCE, rtol=1e-3)
    assert_close(fit.parameters["noise"] ** 2, OBSERVATION_VARIANCE, rtol=1e-3)


def test_nile_posterior_matches_quadrature(flow):
    engine = pyroda.MCMCSmoother(
        pyro.infer.NUTS,
        num_samples=250,
        warmup_steps=80,
        marginalize=pyroda.KalmanSmoother(),
        seed=0,
    )
    draws = engine.run(nile, flow).parameters
    for name, mean, deviation in [("drift", 42.3, 15.3), ("noise", 121.5, 12.4)]:
        assert_chain_mean_close(draws[name], mean, atol=0.05)
        assert_chain_mean_close((draws[name] - mean).square(), deviation**2, atol=2.0)


@each_engine(engines.KALMAN)
def test_partly_missing_macroeconomic_series_match_kfas(engine):
    datasets = pytest.importorskip("statsmodels.datasets")
    table = datasets.macrodata.load_pandas().data[["realgdp", "realcons", "realinv"]]
    y = torch.tensor(table.to_numpy()).diff(dim=0)
    y[0:50, 0] = y[19:70, 1] = y[39:90, 2] = y[119:130, [0, 2]] = math.nan

    def read(x, y_t):
        pyro.sample("y", dist.Normal(x, 1.0).to_event(1), obs=y_t)
        return x

    def model(y):
        def init():
            return read(pyro.sample("x", dist.Normal(torch.zeros(3), 1e3).to_event(1)), y[0])

        def step(x, y_t):
            return read(pyro.sample("x", dist.Normal(x, 1.0).to_event(1)), y_t)

        return pyroda.scan(step, init, y[1:])

    results = resources.files("statsmodels.tsa.statespace.tests.results")
    with (results / "results_smoothing_R.csv").open() as file:
        reference = np.genfromtxt(file, delimiter=",", names=True)
    smoothed = np.column_stack([reference[f"alphahat{index}"] for index in (1, 2, 3)])

    posterior = engine.run(model, y)
    assert_close(posterior.log_likelihood, -205310.9767, rtol=0, atol=1e-4)
    rows = slice(None) if engine in engines.SMOOTHERS else -1
    assert_close(posterior["x"].mean[rows], smoothed[rows], atol=1e-6)


@each_engine(engines.KALMAN)
def test_clark_1987_trend_and_cycle_without_observation_noise(engine):
    transition = torch.tensor(
        [[1, 0, 0, 1], [0, 1.531659, -0.585422, 0], [0, 1, 0, 0], [0, 0, 0, 1]]
    )
    scales = torch.tensor([0.005539, 0.006164, 0.0, 0.000184])

    def init():
        return pyro.sample("x", dist.Normal(torch.zeros(4), 10.0).to_event(1))

    def step(x, y_t):
        x = pyro.sample("x", dist.Normal(transition @ x, scales).to_event(1))
        pyro.sample("y", dist.Delta(x[0] + x[1]), obs=y_t)
        return x

    y = log_gdp()
    posterior = engine.run(lambda y: pyroda.scan(step, init, y), y)
    assert_close(posterior.log_likelihoods[20:].sum(), 578.52089, atol=1e-4)
    assert_close(posterior["x"].mean[:, :2].sum(1), y)
