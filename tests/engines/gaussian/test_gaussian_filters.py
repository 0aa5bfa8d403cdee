"""The extended and unscented filters: exact on linear models, and textbook on nonlinear ones."""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import linalg, stats

import pyroda
from tests.support import engines, naive
from tests.support.compare import assert_close
from tests.support.engines import each_engine
from tests.support.linear_examples import EXAMPLES, each_example, normal
from tests.support.models import constant
from tests.support.real_data import log_gdp

GAUSSIAN = [engines.EXTENDED, engines.EXTENDED_SMOOTHER, engines.UNSCENTED]


@each_example(EXAMPLES)
@each_engine(GAUSSIAN)
def test_linear_models_are_exact(engine, make_example):
    example = make_example(np.random.default_rng(0))
    joint, posterior = example.joint, engine.run(example.model, example.inputs)
    estimate = joint.smoothed if engine is engines.EXTENDED_SMOOTHER else joint.filtered
    assert_close(posterior.log_likelihoods, joint.log_likelihoods(), atol=1e-7)
    pairs = [(posterior[name], estimate(name)) for name in example.shapes]
    pairs += [
        (posterior.predicted[n], joint.predicted(n)) for n in [*example.shapes, *joint.observed]
    ]
    for marginal, (means, covariances) in pairs:
        assert_close(marginal.mean.reshape(means.shape), means, atol=1e-7)
        assert_close(marginal.covariance_matrix, covariances, atol=1e-7)


@each_engine(GAUSSIAN)
def test_trend_and_cycle_without_observation_noise(engine):
    y = log_gdp()
    model = pyroda.systems.linear(
        [[1, 0, 0, 1], [0, 1.531659, -0.585422, 0], [0, 1, 0, 0], [0, 0, 0, 1.0]],
        process_covariance=torch.tensor([0.005539, 0.006164, 0, 0.000184]) ** 2,
        observation_matrix=[1.0, 1, 0, 0],
        observation_covariance=0.0,
        initial_covariance=100.0,
    )
    kalman = (
        engines.KALMAN_SMOOTHER if engine is engines.EXTENDED_SMOOTHER else engines.KALMAN_FILTER
    )
    posterior, exact = engine.run(model, y), kalman.run(model, y)
    assert_close(posterior.log_likelihoods, exact.log_likelihoods, atol=1e-7)
    assert_close(posterior["x"].mean, exact["x"].mean, atol=1e-7)
    assert_close(posterior["x"].stddev, exact["x"].stddev, atol=1e-7)


@each_engine(GAUSSIAN)
def test_flat_prior_in_float32(engine):
    x = engine.run(constant(prior=(0.0, 1e4), noise=1.0), torch.ones(1, dtype=torch.float32))["x"]
    assert x.mean.dtype == x.variance.dtype == torch.float32
    assert_close([x.mean[0], x.variance[0]], 1.0, atol=1e-6)


@each_engine(GAUSSIAN)
def test_units_change_nothing_else(engine):
    def run(units):
        model = pyroda.systems.linear(
            units[:, None] * torch.tensor([[0.8, 0.4], [-0.3, 0.9]]) / units,
            process_covariance=units**2,
            observation_covariance=units**2,
            initial_covariance=units**2,
        )
        x = engine.run(model, units * torch.tensor([[1.0, 2.0], [math.nan, 0.5], [3, 1]]))["x"]
        return torch.stack([x.mean, x.stddev]) / units

    assert_close(run(torch.tensor([1e-12, 1e9])), run(torch.ones(2)))


Y = np.array([[0.9, 0.2], [np.nan, np.nan], [0.1, np.nan], [0.7, -0.4], [0.2, 0.3]])
START, NOISE = np.array([0.5, -0.3]), 0.25 * np.eye(2)


def move(x, kick, library=np):
    return library.stack([library.sin(x[1]) + 0.8 * x[0], x[0] * x[1] + library.exp(0.3 * kick)])


def read(x, library=np):
    return library.stack([x[0] ** 2, library.tanh(x[0] - x[1])])


def nonlinear(y):
    def step(x, y_t):
        x = pyro.deterministic("x", move(x, pyro.sample("kick", dist.Normal(0.0, 1.0)), torch))
        pyro.sample("y", normal(read(x, torch), 0.5), obs=y_t)
        return x

    return pyroda.scan(step, lambda: pyro.sample("x", normal(torch.tensor(START), 0.4)), y)


def slopes_of(function, point):
    """By complex steps, which are exact to round-off."""
    return np.stack([function(point + 1e-30j * e).imag * 1e30 for e in np.eye(len(point))], 1)


@pytest.mark.parametrize("inflation", [1.0, 1.2])
def test_extended_filter_and_smoother_are_the_textbook_ones(inflation):
    mean, carried, steps, densities = START, 0.16 * np.eye(2), [], []
    for y in Y:
        slopes = slopes_of(lambda point: move(point, point[2]), np.append(mean, 0))
        prior = move(mean, 0.0), slopes @ linalg.block_diag(carried, 1) @ slopes.T
        sensors = slopes_of(read, prior[0])
        shifted = y - read(prior[0]) + sensors @ prior[0]
        mean, covariance, density = naive.kalman_update(*prior, sensors, NOISE, shifted)
        carried = covariance * (1 if np.isnan(y).all() else inflation**2)
        steps.append((mean, covariance, carried, slopes[:, :2], prior))
        densities.append(density)
    filtered = pyroda.ExtendedKalmanFilter(inflation=inflation).run(nonlinear, torch.tensor(Y))
    assert_close(filtered["x"].mean, [step[0] for step in steps])
    assert_close(filtered["x"].covariance_matrix, [step[2] for step in steps])
    assert_close(filtered.log_likelihoods, densities)

    smoothed = pyroda.ExtendedKalmanSmoother(inflation=inflation).run(nonlinear, torch.tensor(Y))
    mean, covariance = steps[-1][:2]
    for row in reversed(range(len(Y) - 1)):
        (own_mean, own, *_), (*_, transition, prior) = steps[row : row + 2]
        gain = own @ transition.T @ linalg.inv(prior[1])
        mean = own_mean + gain @ (mean - prior[0])
        covariance = own + gain @ (covariance - prior[1]) @ gain.T
        assert_close(smoothed["x"].mean[row], mean)
        assert_close(smoothed["x"].covariance_matrix[row], covariance)


@pytest.mark.parametrize(
    "alpha, beta, kappa, inflation", [(1, 0, 0, 1), (0.5, 2, 0, 1.1), (1, 0, 2, 1)]
)
def test_unscented_filter_is_the_textbook_one(alpha, beta, kappa, inflation):
    engine = pyroda.UnscentedKalmanFilter(alpha=alpha, beta=beta, kappa=kappa, inflation=inflation)
    posterior, squared = engine.run(nonlinear, torch.tensor(Y)), alpha**2 * (3 + kappa)
    weights = np.array([1 - 3 / squared, *[0.5 / squared] * 6])
    second_weights = weights + np.eye(7)[0] * (1 - alpha**2 + beta)
    mean, covariance = START, 0.16 * np.eye(2)
    for row, y in enumerate(Y):
        root = np.linalg.cholesky(squared * linalg.block_diag(covariance, 1))
        points = np.append(mean, 0) + np.vstack([np.zeros(3), root.T, -root.T])
        states = move(points.T, points[:, 2])
        both = np.vstack([states, read(states)])
        center = both @ weights
        joint = (both - center[:, None]) * second_weights @ (both - center[:, None]).T
        mean, covariance, density = naive.kalman_update(center, joint, np.eye(4)[2:], NOISE, y)
        mean, covariance = mean[:2], covariance[:2, :2] * (1 if np.isnan(y).all() else inflation**2)
        assert_close(posterior["x"].mean[row], mean)
        assert_close(posterior["x"].covariance_matrix[row], covariance)
        assert_close(posterior.log_likelihoods[row], density)


def test_unscented_filter_has_the_moments_of_a_square():
    model = pyroda.systems.logistic_map(rate=1.0, initial_mean=0.5, initial_covariance=0.04)
    x = pyroda.UnscentedKalmanFilter().run(model, torch.tensor([math.nan]))["x"]
    law = stats.chi2(1, scale=0.04)  # x (1 - x) = 1/4 - (x - 1/2)²
    assert_close([x.mean[0], x.variance[0]], [0.25 - law.mean(), law.var()])


@each_engine([engines.KALMAN_FILTER, *GAUSSIAN])
def test_a_million_states_are_refused_with_the_size_and_a_way_out(engine):
    def step(x, y_t):
        x = pyro.sample("x", normal(x, 1.0))
        pyro.sample("y", normal(x[:2], 1.0), obs=y_t)
        return x

    def model(y):
        return pyroda.scan(step, lambda: pyro.sample("x", normal(torch.zeros(10**6), 1.0)), y)

    with pytest.raises(pyroda.ModelError, match=r"1,000,000 states.* GB.*LETKF"):
        engine.run(model, torch.ones(2, 2))
