"""The parallel scan against one big Gaussian, and the solvers on devices that must not stall."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyroda
from pyroda.kernels.kalman import solver
from pyroda.ops.kalman import factor as kalman_factor
from pyroda.ops.kalman import filter as kalman_filter
from pyroda.ops.kalman import smoother as kalman_smoother
from pyroda.ops.kalman.system import LinearSystem
from tests.kernels.test_kalman_solver import (
    SHAPES,
    as_function,
    cast,
    check_against_dense,
    close,
    constant_system,
    dense_moments,
    gradients,
    normals,
    random_system,
)
from tests.support.fake import fake_tensors

SCAN = {"fast": False, "parallel": True}


def trend(prior, units=(1.0, 1.0)):
    a, b = units
    observations = normals(0)((9,)).cumsum(0)
    root = np.diag(units) * prior
    return constant_system([[1, a / b], [0, 1]], [[0], [b]], [1 / a, 0], 1, root, observations)


def walk(y):
    def step(x, y_t):
        x = pyro.sample("x", dist.Normal(x, 1.0))
        pyro.sample("y", dist.Normal(x, 1.0), obs=y_t)
        return x

    return pyroda.scan(step, lambda: pyro.sample("x", dist.Normal(0.0, 1.0)), y)


@pytest.mark.parametrize("steps", [1, 2, 11])
@pytest.mark.parametrize("shape", SHAPES, ids=str)
def test_moments_and_draws(shape, steps):
    system = random_system(0, *shape, steps=steps)
    expected = dense_moments(system, 1)
    for smooth in (False, True):
        found = solver.moments(system, smooth=smooth, covariances=True, **SCAN)._asdict()
        root = found.pop("last_root")[1]
        close(root @ root.T, expected["covariance"][-1])
        for name, value in found.items():
            close(value[1], expected.get("smoothed_" * smooth + name, expected[name]))
    draws = solver.sample_paths(system, 3, normals(1), **SCAN)
    close(draws, solver.sample_paths(system, 3, normals(1), fast=False))


@pytest.mark.parametrize("units", [(1.0, 1.0), (1e-9, 1e12)])
def test_flat_prior_in_any_units(units):
    expected = dense_moments(trend(1e7), precise=True)
    found = solver.moments(trend(1e7, units), smooth=True, **SCAN)
    scale = torch.tensor(units, dtype=torch.float64)
    close(found.log_likelihoods[0], expected["log_likelihoods"], 1e-8)
    close(found.mean[0] / scale, expected["smoothed_mean"], 1e-8)
    close(found.variance[0] / scale**2, expected["smoothed_variance"], 1e-8)


def test_long_float32_run():
    system = cast(constant_system(1, 1, 1, 1, 1e4, torch.ones(20_000)), torch.float32)
    found = solver.moments(system, smooth=False, **SCAN)
    assert found.variance.dtype == torch.float32
    close(found.variance[0, [1, -1], 0].double(), [1, 0.618034], 1e-6)


def test_derivatives_with_singular_noise():
    def outputs(system):
        found = solver.moments(system, smooth=True, covariances=True, **SCAN)
        return torch.cat([field.flatten() for field in (*found[:7], *found[8:])])

    call, inputs = as_function(random_system(3, 3, 1, 2, steps=6), outputs)
    assert torch.autograd.gradcheck(call, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(call, inputs, fast_mode=True)


def test_gradient_beside_a_flat_prior():
    found = gradients(trend(1e6), lambda s: solver.log_likelihoods(s, **SCAN))
    expected = gradients(trend(1e6), lambda s: solver.log_likelihoods(s, fast=True))
    for one, other in zip(found, expected, strict=True):
        close(one, other, 1e-6)


def test_refusals():
    unstable = [[1.5, 1.0], [0.3, 0.2]]
    for system, cause in [
        (random_system(1, 4, 3, 2, noise_free=1), "noise-free"),
        (trend(1e20), "loses accuracy"),
        (constant_system(unstable, [[0], [0]], [1, 0], 1, np.eye(2), [1] * 4000), "loses accuracy"),
    ]:
        with pytest.raises(pyroda.ModelError, match=cause):
            solver.moments(system, smooth=True, **SCAN)
    with pytest.raises(ValueError, match="parallel must be"):
        pyroda.KalmanFilter(parallel="yes")


def test_engine():
    posterior = pyroda.KalmanSmoother(parallel=True).run(walk, torch.tensor([1.0, 2, 3]).double())
    close(posterior["x"].mean, [8 / 7, 13 / 7, 17 / 7])
    close(posterior.log_likelihood, -5.207648, 1e-6)


@pytest.mark.parametrize("noise_free", [0, 1])
def test_the_loop_that_reads_no_values(monkeypatch, noise_free):
    for module in (kalman_factor, kalman_filter):
        monkeypatch.setattr(module, "is_free_to_read", lambda tensor: False)
    check_against_dense(random_system(1, 4, 3, 2, noise_free=noise_free), False)


@pytest.mark.parametrize("parallel", ["auto", False])
def test_results_stay_on_the_device(parallel):
    system, options = random_system(0, 1, 1, 1, steps=3), {"fast": True, "parallel": parallel}
    with fake_tensors():
        system = LinearSystem(*(torch.empty(f.shape, dtype=f.dtype, device="cuda") for f in system))
        found = [
            *solver.moments(system, smooth=True, covariances=True, **options),
            solver.sample_paths(system, 2, lambda s: torch.empty(s, device="cuda"), **options),
        ]
    assert {field.device.type for field in found} == {"cuda"}


def test_auto_discards_an_inaccurate_scan(monkeypatch):
    monkeypatch.setattr(solver, "_wants_scan", lambda *arguments: True)
    system = random_system(1, 4, 1, 2, noise_free=2, steps=2)
    expected = kalman_smoother.log_likelihoods(system)
    close(solver.log_likelihoods(system, fast=False), expected)


def test_gradients_need_no_values():
    system = LinearSystem(*(field.to("meta") for field in random_system(0, 2, 1, 1, steps=3)))
    found = gradients(system, lambda s: solver.moments(s, smooth=True, fast=True).mean)
    assert all(gradient.is_meta for gradient in found)
