"""Every engine against dense algebra, on random linear Gaussian models."""

import numpy as np
import pytest
import torch

from tests.support import engines
from tests.support.compare import assert_close, assert_mean_close
from tests.support.engines import each_engine
from tests.support.linear_examples import EXAMPLES, NUM_STEPS, WITH_NOISY_SENSORS, each_example

each_seed = pytest.mark.parametrize("seed", range(3))


def variances_of(covariances):
    return np.diagonal(covariances, axis1=-2, axis2=-1)


def assert_marginals(actual, expected, shape):
    means, covariances = expected
    assert_close(actual.mean, means.reshape(shape), atol=1e-7)
    assert_close(actual.variance, variances_of(covariances).reshape(shape), atol=1e-7)
    assert_close(actual.covariance_matrix, covariances, atol=1e-7)
    assert (actual.variance >= 0).all()


@each_seed
@each_example(EXAMPLES)
@each_engine(engines.KALMAN_FILTERS)
def test_kalman_filter(engine, make_example, seed):
    example = make_example(np.random.default_rng(seed))
    joint, posterior = example.joint, engine.run(example.model, example.inputs)
    assert_close(posterior.log_likelihood, joint.log_likelihood())
    assert_close(posterior.log_likelihoods, joint.log_likelihoods(), atol=1e-7)
    for name, shape in example.shapes.items():
        assert_marginals(posterior[name], joint.filtered(name), (NUM_STEPS, *shape))
        assert_marginals(posterior.predicted[name], joint.predicted(name), (NUM_STEPS, *shape))
    for name in joint.observed:
        forecast = posterior.predicted[name]
        assert_marginals(forecast, joint.predicted(name), forecast.mean.shape)


@each_seed
@each_example(EXAMPLES)
@each_engine(engines.SMOOTHERS)
def test_kalman_smoother(engine, make_example, seed):
    example = make_example(np.random.default_rng(seed))
    joint, posterior = example.joint, engine.run(example.model, example.inputs)
    assert_close(posterior.log_likelihood, joint.log_likelihood())
    for name, shape in example.shapes.items():
        assert_marginals(posterior[name], joint.smoothed(name), (NUM_STEPS, *shape))
    for name, vector in joint.initial.items():
        assert_marginals(posterior.initial[name], joint.condition(vector), example.shapes[name])


@each_example(EXAMPLES)
@each_engine(engines.SMOOTHERS)
def test_paths_have_the_joint_posterior(engine, make_example):
    example = make_example(np.random.default_rng(0))
    num_paths = 4000
    paths = engine.run(example.model, example.inputs).sample(num_paths, seed=0)
    for name, shape in example.shapes.items():
        assert paths[name].shape == (num_paths, NUM_STEPS, *shape)

    draws = torch.cat([paths[name].flatten(1) for name in example.shapes], 1).numpy()
    vectors = [vector for name in example.shapes for vector in example.joint.sites[name]]
    mean, covariance = example.joint.condition(np.vstack(vectors))
    assert_mean_close(draws, mean, atol=1e-6)
    anomalies = draws - mean
    assert_mean_close(anomalies[:, :, None] * anomalies[:, None, :], covariance, atol=1e-6)


def check_random_filter(engine, example):
    runs = engine.runs(example.model, example.inputs)
    runs.check(lambda posterior: posterior.log_likelihood, example.joint.log_likelihood())
    for name, shape in example.shapes.items():
        means, covariances = example.joint.filtered(name)
        shape = (NUM_STEPS, *shape)
        runs.check(lambda posterior, name=name: posterior[name].mean, means.reshape(shape))
        variances = variances_of(covariances).reshape(shape)
        runs.check(lambda posterior, name=name: posterior[name].variance, variances)


@each_example(EXAMPLES)
def test_enkf(make_example):
    check_random_filter(engines.ENKF, make_example(np.random.default_rng(0)))


@each_example(WITH_NOISY_SENSORS)
def test_particle_filter(make_example):
    check_random_filter(engines.PARTICLE_FILTER, make_example(np.random.default_rng(0)))
