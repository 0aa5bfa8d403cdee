"""The test systems and integrators, against closed forms, dense algebra and SciPy."""

import cmath
import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import integrate, linalg, stats

import pyroda
from pyroda import systems
from tests.support import models
from tests.support.compare import assert_close, assert_mean_close


def assert_complex_close(actual, expected, **tolerances):
    expected = torch.as_tensor(np.asarray(expected, dtype=complex))
    assert_close(torch.view_as_real(actual + 0j), torch.view_as_real(expected), **tolerances)


def test_linear_defaults_to_the_random_walk():
    posterior = pyroda.KalmanFilter().run(systems.linear(1.0), models.base_observations())
    assert_close(posterior["x"].mean, models.FILTERED_MEANS)
    assert_close(posterior.log_likelihood, models.LOG_LIKELIHOOD, atol=1e-6)


@pytest.mark.parametrize(
    "process", [[[2.0, 0.5], [0.5, 1.0]], [[1.0, 2.0], [2.0, 4.0]], [0.0, 3.0], [1.0, 3.0], 0.0]
)
def test_linear_takes_every_form_of_covariance(process):
    a, h = np.array([[0.9, 0.3], [-0.2, 0.7]]), np.array([[1.0, 0.5], [0.0, 2.0]])
    r, y = np.array([[1.0, 0.3], [0.3, 0.5]]), np.array([0.4, -1.0])
    q = np.array(process) if np.ndim(process) == 2 else np.eye(2) * process
    model = systems.linear(
        a,
        offset=[1.0, 2.0],
        process_covariance=process,
        observation_matrix=h,
        observation_covariance=r,
    )
    posterior = pyroda.KalmanFilter().run(model, torch.tensor(y[None]))
    assert_close(posterior.predicted["x"].covariance_matrix[0], a @ a.T + q)
    law = stats.multivariate_normal(h @ [1.0, 2.0], h @ (a @ a.T + q) @ h.T + r)
    assert_close(posterior.log_likelihood, law.logpdf(y))


@pytest.mark.parametrize(
    "options, deviations",
    [
        ({}, [3.631462, 2.885124, 1.089075]),
        ({"observation_covariance": 1.0}, [0.862508, 2.143624, 1.075694]),
        (
            {"observation_matrix": [1.0, 1.0, 0.0], "observation_covariance": 25.0},
            [1.975293, 2.180325, 1.068403],
        ),
    ],
)
def test_vector_autoregression(options, deviations):
    model = systems.vector_autoregression(**options)
    posterior = pyroda.KalmanFilter().run(model, torch.zeros(100, 1))
    assert_close(posterior["x"].stddev[-1], deviations, atol=1e-6)


@pytest.mark.parametrize("pattern", [1.0, [0.0, 1.0], [[1.0, 2.0], [2.0, 4.0]]])
def test_gradient_passes_through_singular_noise(pattern):
    def log_likelihood(q):
        model = systems.linear(0.5 * torch.eye(2), process_covariance=q * torch.tensor(pattern))
        return pyroda.KalmanFilter().run(model, torch.arange(6.0).reshape(3, 2)).log_likelihood

    assert torch.autograd.gradcheck(log_likelihood, torch.tensor(0.7, requires_grad=True))


def test_parameters_may_be_sites():
    def model(y):
        variance = pyro.sample("q", dist.LogNormal(0.0, 1.0))
        factor = pyro.sample("a", dist.Normal(0.0, 1.0))
        return systems.linear(factor, process_covariance=variance)(y)

    known = pyro.condition(model, {"a": torch.tensor(1.0), "q": torch.tensor(1.0)})
    trace = pyro.poutine.trace(pyroda.KalmanFilter()(known)).get_trace(models.base_observations())
    priors = stats.lognorm(1).logpdf(1) + stats.norm.logpdf(1)
    assert_close(trace.log_prob_sum(), models.LOG_LIKELIHOOD + priors, atol=1e-6)


def test_scalar_maps():
    draws = pyroda.simulate(systems.sin_map(), torch.zeros(600), seed=0)
    assert_mean_close((draws["x"][1:] - 2.5 * draws["x"][:-1].sin()).square(), 0.09)
    assert_mean_close((draws["y"] - draws["x"]).square(), 1.0)
    model = systems.logistic_map(initial_mean=0.3, initial_covariance=0)
    angle = math.asin(math.sqrt(0.3))
    assert_close(model(torch.zeros(5)), np.sin(2.0 ** np.arange(1, 6) * angle) ** 2)


def convection(_, x):
    return [10 * (x[1] - x[0]), 28 * x[0] - x[1] - x[0] * x[2], x[0] * x[1] - 8 / 3 * x[2]]


def ring(_, x):
    return [(x[(i + 1) % 5] - x[i - 2]) * x[i - 1] - x[i] + 8 for i in range(5)]


@pytest.mark.parametrize("intervals", [None, [0.1, 0.0, 0.15]])
@pytest.mark.parametrize("field, start", [(convection, [1, -2, 25]), (ring, [1, 4, -2, 0, 3])])
def test_lorenz_systems_follow_their_equations(field, start, intervals):
    options = {"time_step": 0.002, "steps_per_observation": 50, "observed": [2, 0]}
    options |= {"initial_mean": start, "initial_covariance": 0, "observation_covariance": 0}
    model = systems.lorenz63(**options) if field is convection else systems.lorenz96(5, **options)
    draws = pyroda.simulate(model, torch.zeros(3, 2), intervals and torch.tensor(intervals))
    path = integrate.solve_ivp(field, (0, 1), start, rtol=1e-11, atol=1e-11, dense_output=True)
    expected = path.sol(np.cumsum(intervals or [0.1] * 3)).T
    assert_close(draws["x"], expected, atol=1e-5)
    assert_close(draws["y"], expected[:, [2, 0]], atol=1e-5)


def test_lorenz96_noise_grows_with_the_interval_at_any_size():
    model = systems.lorenz96(200_000, process_covariance_rate=3.0, observed=slice(0, None, 2))
    intervals = torch.tensor([0.05, 0.0, 0.02])
    x = pyroda.simulate(model, torch.zeros(3, 100_000), intervals, seed=0)["x"]
    noise = x[1:] - systems.rk4(systems.lorenz96_tendency, x[:-1], intervals[1:])
    assert_mean_close(noise.square().T, [0.0, 0.06])


def test_an_ensemble_tracks_lorenz96():
    model = systems.lorenz96()
    draws = pyroda.simulate(model, torch.zeros(200, 40), seed=0)
    posterior = pyroda.EnKF(40, inflation=1.06, seed=0, compile=False).run(model, draws["y"])
    assert (posterior["x"].mean - draws["x"])[100:].square().mean().sqrt() < 0.5


@pytest.mark.parametrize(
    "factory, shape",
    [
        (systems.vector_autoregression, (3,)),
        (systems.sin_map, (3, 1)),
        (systems.logistic_map, (3,)),
        (lambda: systems.lorenz63(steps_per_observation=2), (3, 3)),
        (systems.dyad, (3,)),
        (systems.complex_ou, (3, 2)),
    ],
)
def test_models_take_the_dtype_of_the_data(factory, shape):
    draws = pyroda.simulate(factory(), torch.zeros(shape, dtype=torch.float32), seed=0)
    assert (draws["y"].shape, draws["y"].dtype) == (shape, torch.float32)
    draws["y"][1] = math.nan
    for engine in (pyroda.EnKF, pyroda.ParticleFilter):
        mean = engine(20, seed=0, compile=False).run(factory(), draws["y"])["x"].mean
        assert (mean.shape, mean.dtype) == (draws["x"].shape, draws["x"].dtype)
        assert mean.dtype.to_real() == torch.float32


@pytest.mark.parametrize("periodic, intervals", [(0, None), (1 - 2j, [0.3, 0, 1.1, 0.2, 4.0])])
def test_complex_ou_follows_the_scalar_complex_recursion(periodic, intervals):
    y = torch.tensor([1 + 1j, 2 - 0.5j, math.nan, 0.3 + 2j, 1.5j])
    model = systems.complex_ou(periodic_forcing=periodic, forcing_frequency=0.7)
    posterior = pyroda.KalmanFilter().run(model, y, intervals and torch.tensor(intervals))
    rate, mean, variance, time, log_likelihood = -0.4 + 1j, 0j, 1.0, 0.0, 0.0
    for row, (observation, dt) in enumerate(zip(y.tolist(), intervals or [0.5] * 5, strict=True)):
        time, factor, lag = time + dt, cmath.exp(rate * dt), 0.7j - rate
        mean = factor * mean + 2 * (factor - 1) / rate
        mean += periodic * cmath.exp(0.7j * time) * (1 - cmath.exp(-lag * dt)) / lag
        variance = abs(factor) ** 2 * variance + (1 - math.exp(-0.8 * dt)) / 0.8
        if not cmath.isnan(observation):
            total = variance + 0.25
            log_likelihood -= abs(observation - mean) ** 2 / total + math.log(math.pi * total)
            mean, variance = mean + variance / total * (observation - mean), variance * 0.25 / total
        assert_complex_close(posterior["x"].mean[row], mean)
        assert_close(posterior["x"].variance[row], variance)
    assert_close(posterior.log_likelihood, log_likelihood)


def test_complex_ou_is_differentiable():
    def log_likelihood(values):
        model = systems.complex_ou(damping=values[0], frequency=values[1], diffusion=values[2])
        return pyroda.KalmanFilter().run(model, torch.tensor([1 + 1j, 2j])).log_likelihood

    assert torch.autograd.gradcheck(log_likelihood, torch.tensor([0.4, 1, 2], requires_grad=True))


def test_dyad_follows_its_equations():
    model = systems.dyad(
        damping=[0.3, 0.6], steps_per_observation=1, initial_mean=[2, 3], initial_covariance=0
    )
    draws = pyroda.simulate(model, torch.zeros(1), torch.tensor([0.04]), seed=0)
    drift = torch.tensor([(1.2 * 3 - 0.3) * 2 + 1, -0.6 * 3 - 1.2 * 4])
    kick = 0.2 * torch.tensor([0.5, 2.0]) * draws["noise"][0, 0]
    assert_close(draws["x"][0], torch.tensor([2.0, 3.0]) + 0.04 * drift + kick)


def test_rk4_is_the_taylor_polynomial_on_a_linear_equation():
    dt = torch.tensor([0.0, 0.4])
    growth = sum((-dt / 2) ** k / math.factorial(k) for k in range(5)) ** 2
    result = systems.rk4(torch.neg, torch.ones(2, 2), dt, substeps=2)
    assert_close(result, growth[:, None].expand(2, 2))


def test_euler_maruyama_has_the_ito_moments():
    x = systems.euler_maruyama(torch.neg, lambda x: 0.5 * x, torch.ones(50_000), 1.0, substeps=4)
    assert_mean_close(torch.stack([x, x * x], -1), [0.75**4, (0.75**2 + 0.25 / 4) ** 4])
    z = systems.euler_maruyama(torch.zeros_like, 2.0, torch.zeros(50_000) + 0j, 0.5)
    assert_mean_close(torch.view_as_real(z).square(), [1.0, 1.0])


@pytest.mark.parametrize("exact", [True, False])
def test_integrators_take_the_time_step_from_the_row(exact):
    drift, diffusion = torch.tensor([[0.0, 1.0], [0.0, 0.0]]), torch.tensor([[0.0], [2.0]])

    def step(x, row):
        if exact:
            parts = systems.discretize_linear(drift, row[1], diffusion=diffusion)
            white = pyro.sample("noise", dist.Normal(torch.zeros(2), 1.0).to_event(1))
            x = parts.transition @ x + parts.root @ white
        else:
            x = systems.euler_maruyama(lambda x: drift @ x, diffusion, x, row[1], substeps=2)
        pyro.sample("y", dist.Normal(x[0], 1.0), obs=row[0])
        return pyro.deterministic("x", x)

    inputs = torch.full((3,), math.nan), torch.tensor([1.0, 0.0, 1.0])
    posterior = pyroda.KalmanFilter().run(lambda: pyroda.scan(step, lambda: torch.zeros(2), inputs))
    expected = [[32 / 3, 8], [8, 8]] if exact else [[7, 6], [6, 8]]
    assert_close(posterior["x"].covariance_matrix[-1], expected)


@pytest.mark.parametrize(
    "drift", [[[0, 1], [0, 0]], [[0, 0], [0, 0]], [[-0.3, 2], [-1, 0.1]], [[-1 + 2j, 1j], [1, -3j]]]
)
def test_discretization_matches_quadrature(drift):
    drift, forcing, diffusion = np.array(drift), np.array([1.0, -2.0]), np.array([[0.5], [1.0]])
    steps = [0.0, 1e-9, 0.3, 2.5]
    result = systems.discretize_linear(drift, steps, forcing=forcing, diffusion=diffusion)

    def integrand(time):
        flow = linalg.expm(drift * time)
        return np.c_[flow @ forcing, flow @ diffusion @ diffusion.T @ flow.conj().T]

    integrals = np.array([integrate.quad_vec(integrand, 0, dt, epsrel=1e-12)[0] for dt in steps])
    assert_complex_close(result.transition, [linalg.expm(drift * dt) for dt in steps])
    assert_complex_close(result.offset, integrals[..., 0])
    assert_complex_close(result.covariance, integrals[..., 1:])
    assert_complex_close(result.root @ result.root.mH, integrals[..., 1:])


def test_discretization_of_a_stiff_drift():
    rates = torch.tensor([-1e9, -1e-3])
    result = systems.discretize_linear(rates.diag(), 10.0, forcing=1.0, diffusion=torch.ones(2, 1))
    sums = rates[:, None] + rates
    assert_close(result.transition, (10 * rates).exp().diag(), rtol=1e-12, atol=1e-15)
    assert_close(result.offset, (10 * rates).expm1() / rates, rtol=1e-12, atol=0)
    assert_close(result.root @ result.root.T, (10 * sums).expm1() / sums, rtol=1e-12, atol=0)


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: systems.linear([1.0, 2.0]), "square matrix"),
        (lambda: systems.linear(1.0, process_covariance=-1), "process_covariance"),
        (lambda: systems.linear(np.eye(2), process_covariance=[[1, 2], [2, 1]]), "semidefinite"),
        (lambda: systems.linear(np.eye(2), process_covariance=[[1, 0.5], [0, 1]]), "symmetric"),
        (lambda: systems.linear(np.eye(2), observation_covariance=np.ones((2, 2))), "definite"),
        (lambda: systems.lorenz63(observed=[3]), "beyond"),
        (lambda: systems.lorenz63(observed=[True, False, True]), "integers"),
        (lambda: systems.lorenz63(observed=[0], observation_matrix=[1, 0, 0]), "not both"),
        (lambda: systems.lorenz96(initial_mean=[1.0]), "initial_mean"),
        (lambda: systems.lorenz96()(torch.zeros(40, 1)), r"\(time, 40\)"),
        (lambda: systems.lorenz63()(torch.zeros(2, 3), torch.tensor([1, -1])), "negative"),
        (lambda: systems.complex_ou()(torch.zeros(2)), "complex"),
        (lambda: systems.rk4(torch.sum, torch.ones(2), 0.1), "tendency"),
        (lambda: systems.rk4(torch.neg, torch.ones(2), torch.ones(3)), "dt has shape"),
        (lambda: systems.euler_maruyama(torch.neg, torch.ones(3), torch.ones(2), 1), "diffusion"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises((pyroda.ModelError, pyroda.DataError), match=message):
        call()
