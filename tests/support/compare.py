"""Comparisons: to round-off for exact answers, by the standard error for random ones."""

import numpy as np
import torch
from pyro.ops.stats import effective_sample_size
from scipy import stats

# The chance that one Monte Carlo assertion fails on correct code, whatever the seed.
FALSE_ALARM = 1e-5


def to_numpy(value):
    return np.asarray(value.detach() if torch.is_tensor(value) else value, dtype=float)


def assert_close(actual, expected, *, rtol=1e-8, atol=1e-9):
    """Shapes must match, unless ``expected`` is one number. NaN never matches."""
    actual, expected = to_numpy(actual), to_numpy(expected)
    assert expected.ndim == 0 or actual.shape == expected.shape
    np.testing.assert_allclose(actual, expected, rtol=rtol, atol=atol, equal_nan=False)


def assert_mean_close(draws, expected, *, effective_size=None, atol=1e-9):
    """The mean of ``draws`` over their first dimension is ``expected``, by a t-test."""
    draws, expected = to_numpy(draws), to_numpy(expected)
    assert expected.ndim == 0 or draws.shape[1:] == expected.shape
    size = len(draws) if effective_size is None else effective_size
    standard_error = draws.std(0, ddof=1) / np.sqrt(size)
    # Without this, wild enough estimates would agree with anything.
    assert np.all(standard_error < 0.2 * max(1.0, np.abs(expected).max())), "too noisy to judge"
    quantile = stats.t.isf(FALSE_ALARM / (2 * standard_error.size), size - 1)
    error, allowed = np.abs(draws.mean(0) - expected), quantile * standard_error + atol
    assert np.all(error <= allowed), f"{draws.mean(0)} is not {expected} to within {allowed}"


def assert_chain_mean_close(draws, expected, *, atol=1e-9):
    """The same for MCMC draws of shape ``(chain, draw, ...)``."""
    size = effective_sample_size(draws).clamp(max=draws.shape[0] * draws.shape[1])
    assert size.min() > 10, "the chain has hardly moved"
    assert_mean_close(draws.flatten(0, 1), expected, effective_size=to_numpy(size), atol=atol)
