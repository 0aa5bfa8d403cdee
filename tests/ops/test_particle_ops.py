"""Weights, resampling and inflation as bare tensor functions."""

import math

import pytest
import torch

from pyroda.ops import ensemble, resampling, weights
from tests.support.compare import assert_close, assert_mean_close


def test_nan_and_minus_infinity_get_no_weight():
    log_weights, log_total = weights.normalize(torch.tensor([0.0, math.nan, 0.0, -math.inf]))
    assert_close(log_weights.exp(), [0.5, 0.0, 0.5, 0.0])
    assert_close(log_total, math.log(2))


@pytest.mark.parametrize("scheme", resampling.SCHEMES)
@pytest.mark.parametrize("offset", [0.0, 1 - 2**-24, 1.0])
@pytest.mark.parametrize("values", [(0.5, 0.5, 0.0), (0.0, 0.5, 0.5), (0.1, 0.0, 0.9)])
def test_float32_round_off_never_picks_a_dead_particle(scheme, offset, values):
    given = torch.tensor(values, dtype=torch.float32)
    uniforms = torch.full((1 if scheme == "systematic" else 3,), offset, dtype=torch.float32)
    assert (given[resampling.SCHEMES[scheme](given, uniforms)] > 0).all()


@pytest.mark.parametrize("scheme", resampling.SCHEMES)
def test_offspring_are_unbiased(scheme):
    given = torch.tensor([0.02, 0.43, 0.0, 0.3, 0.25]).expand(4000, 5)
    uniforms = torch.rand(4000, 1 if scheme == "systematic" else 5)
    ancestors = resampling.SCHEMES[scheme](given, uniforms)
    assert_mean_close(torch.nn.functional.one_hot(ancestors, 5).sum(1), 5 * given[0])


def test_inflation_multiplies_the_anomalies():
    members = torch.tensor([[9.0], [10.0], [11.0]])
    assert_close(ensemble.inflate(members, 1.1)[:, 0], [8.9, 10.0, 11.1])
