"""The C++ likelihood against dense algebra, finite differences, and the square-root solver."""

import pytest
import torch

from pyroda.kernels.kalman import likelihood, solver
from tests.kernels.test_kalman_solver import FLOATING, constant_system, dense_moments, random_system
from tests.support.compare import assert_close

SIZES = [(1, 1, 1), (3, 1, 2), (2, 5, 4), (6, 6, 1)]
both_kinds = pytest.mark.parametrize("independent", [True, False], ids=["diagonal", "correlated"])


def example(sizes, independent):
    system = random_system(0, *sizes)
    root = system.observation_root
    return system._replace(observation_root=root * torch.eye(sizes[2])) if independent else system


def as_function(system, independent):
    def total(*fields):
        own = system._replace(**dict(zip(FLOATING, fields, strict=True)))
        return likelihood.total(own._replace(observation_root=own[3].tril()), independent)

    return total, [getattr(system, name).clone().requires_grad_() for name in FLOATING]


@both_kinds
@pytest.mark.parametrize("sizes", SIZES)
def test_values_match_dense_algebra(sizes, independent):
    system = example(sizes, independent)
    for series, found in enumerate(likelihood.total(system, independent)):
        assert_close(found, dense_moments(system, series)["log_likelihoods"].sum(), rtol=1e-11)


def test_each_step_matches_dense_algebra():
    system = example(SIZES[1], False)
    assert_close(likelihood.by_step(system, False)[1], dense_moments(system, 1)["log_likelihoods"])


@both_kinds
@pytest.mark.parametrize("sizes", SIZES)
def test_gradients_match_finite_differences(sizes, independent):
    assert torch.autograd.gradcheck(*as_function(example(sizes, independent), independent))


def test_second_derivatives_match_finite_differences():
    function, inputs = as_function(example(SIZES[1], True), True)
    assert torch.autograd.gradgradcheck(function, inputs, fast_mode=True)


def trend(prior, noise=1.0):
    y = [1.0, 2.5, 2.9, 4.4, 5.0, 6.3]
    return constant_system([[1, 1], [0, 1]], [[0.3], [0.1]], [1, 0], noise, prior * torch.eye(2), y)


@pytest.mark.parametrize("prior", [1.0, 1e2, 1e4, 1e6, 1e9, 1e15])
def test_a_wide_prior_is_accurate_or_declined(prior):
    system = trend(prior)
    system.transition.requires_grad_()
    found = likelihood.total(system, True)
    assert (found is None) == (prior > 1e4)
    if found is not None:
        expected = solver.log_likelihoods(system, fast=True).sum()
        assert_close(found[0], expected, rtol=1e-10)
        slopes = [torch.autograd.grad(own, system.transition)[0] for own in (found, expected)]
        assert_close(*slopes, rtol=1e-5, atol=1e-6)


def test_a_redundant_exact_observation_is_declined():
    sensors = [[0.3, 0.7], [0.6, 1.4]]
    system = constant_system(
        torch.eye(2), torch.eye(2), sensors, torch.zeros(2, 2), torch.eye(2), [1, 2]
    )
    assert likelihood.total(system, True) is None


def test_an_overflow_after_the_last_observation_is_declined():
    system = constant_system(1e60, 1.0, 1.0, 1.0, 1.0, [1.0] + [torch.nan] * 8)
    assert likelihood.total(system, True) is None
