"""One-time analyses and steady states, against closed forms, dense algebra and SciPy."""

import math

import numpy as np
import pytest
import torch
from scipy import linalg, stats

import pyroda
from pyroda import analysis
from tests.support.compare import assert_close

NAN = math.nan


def interpolate(mean, covariance, observations, noise, matrix=None):
    return analysis.optimal_interpolation(
        mean, covariance, observations, observation_covariance=noise, observation_matrix=matrix
    )


def steady(a, h, q, r):
    return analysis.steady_state(a, h, process_covariance=q, observation_covariance=r)


def exponential(a, b):
    return torch.exp(-(a - b).norm(dim=-1))


def random_covariance(size, rank):
    root = torch.randn(size, rank)
    return root @ root.T


@pytest.mark.parametrize("noise, mean, variance", [(1, 146 / 7, 3 / 7), (10, 20.375, 1.875)])
def test_two_observations_of_a_scalar(noise, mean, variance):
    estimate = interpolate(20, 3, [19, 23], noise)
    assert estimate.mean.shape == ()
    assert_close([estimate.mean, estimate.variance], [mean, variance])


@pytest.mark.parametrize("prior_rank, noise_rank", [(5, 4), (2, 4), (5, 0), (3, 1), (0, 4)])
@pytest.mark.parametrize("spread", [0, 12])
def test_interpolation_matches_dense_algebra_in_any_units(prior_rank, noise_rank, spread):
    m, p, h = torch.randn(5), random_covariance(5, prior_rank), torch.randn(4, 5)
    r, y = random_covariance(4, noise_rank), torch.tensor([0.3, NAN, -1.0, 2.0])
    u, v, seen = torch.logspace(-spread, spread, 5), torch.logspace(spread, -spread, 4), [0, 2, 3]
    estimate = interpolate(u * m, p * u.outer(u), v * y, r * v.outer(v), h * v.outer(1 / u))
    h, r, y = h[seen], r[seen][:, seen], y[seen]
    total = h @ p @ h.T + r
    gain = p @ h.T @ total.inverse()
    assert_close(estimate.mean / u, m + gain @ (y - h @ m))
    assert_close(estimate.covariance_matrix / u.outer(u), p - gain @ h @ p)
    expected = stats.multivariate_normal(h @ m, total).logpdf(y) - v[seen].log().sum()
    assert_close(estimate.log_likelihood, expected)


@pytest.mark.parametrize("dtype, prior", [(torch.float32, 1e8), (torch.float64, 1e24)])
def test_a_flat_prior_leaves_the_observations_their_variance(dtype, prior):
    estimate = interpolate(0.0, prior, torch.tensor([1.0, 3.0], dtype=dtype), 1.0)
    assert estimate.mean.dtype == dtype
    assert_close([estimate.mean, estimate.variance], [2, 0.5], rtol=1e-6)


def test_single_precision_observations_do_not_blur_a_double_precision_prior():
    observations = torch.tensor([0.0, 2.0], dtype=torch.float32)
    assert_close(
        interpolate([0, 0], 1e10 + torch.eye(2), observations, 1).mean, [0.5, 1.5], rtol=1e-5
    )


def test_redundant_exact_observations_must_agree():
    estimate = interpolate([0, 0], [[1, 2], [2, 4]], [0.3, 0.6], 0)
    assert_close(estimate.mean, [0.3, 0.6])
    assert_close(estimate.log_likelihood, stats.norm.logpdf(0.3))
    with pytest.raises(pyroda.DataError, match="Observation 1"):
        interpolate([0, 0], [[1, 2], [2, 4]], [0.3, 0.601], 0)
    assert_close(interpolate(0, 1, [1.0, 1.0], np.ones((2, 2))).mean, 0.5)
    assert_close(interpolate(2, 0, 2, 0).log_likelihood, 0)


def test_no_observations_leave_the_prior():
    estimate = interpolate([1, 2], [3, 4], [NAN, NAN], 1)
    assert_close([*estimate.mean, *estimate.variance, estimate.log_likelihood], [1, 2, 3, 4, 0])
    field = analysis.simple_kriging(exponential, [0.0], [NAN], [1.0], mean=5)
    assert_close([*field.mean, *field.variance, field.log_likelihood], [5, 1, 0])


def test_interpolation_gradients():
    def outputs(mean, root, matrix, noise):
        estimate = interpolate(mean, root @ root.T, [1.0, NAN, 2.0], noise.exp(), matrix)
        return estimate.mean, estimate.covariance_matrix, estimate.log_likelihood

    inputs = [torch.randn(shape, requires_grad=True) for shape in (2, (2, 1), (3, 2), 3)]
    assert torch.autograd.gradcheck(outputs, inputs)
    noise = torch.tensor(0.0, requires_grad=True)
    assert_close(torch.autograd.grad(interpolate(0, 2, 3, noise).mean, noise)[0], -1.5)


def test_mixture_matches_quadrature():
    grid = np.linspace(-15, 15, 6001)
    prior = 0.25 * stats.norm(-2, 1).pdf(grid) + 0.75 * stats.norm(3, 2**0.5).pdf(grid)
    likelihood = stats.norm(grid, 2).pdf(0.5) * 0.005
    mass = prior * likelihood
    mean = mass @ grid / mass.sum()
    estimate = analysis.gaussian_mixture_update(
        [1, 3, 0], [-2, 3, 0], [1, 2, 1], [0.5, NAN], observation_covariance=4
    )
    first = 0.25 * stats.norm(-2, 1).pdf(grid) @ likelihood / mass.sum()
    assert_close(estimate.weights, [first, 1 - first, 0])
    assert_close([estimate.mean, estimate.variance], [mean, mass @ (grid - mean) ** 2 / mass.sum()])
    assert_close(estimate.log_likelihood, np.log(mass.sum()))
    assert_close(estimate.components[0].mean, -1.5)


def test_simple_kriging_worked_example():
    estimate = analysis.simple_kriging(
        exponential, [0.5, 1.5], [16, 23], [0, 0.5, 1.5], mean=18, observation_covariance=0.5
    )
    assert_close(estimate.mean, [17.4810, 17.1442, 21.0527], atol=5e-5)
    assert_close(estimate.variance, [0.7508, 0.3227, 0.3227], atol=5e-5)
    law = stats.multivariate_normal([18, 18], [[1.5, 1 / math.e], [1 / math.e, 1.5]])
    assert_close(estimate.log_likelihood, law.logpdf([16, 23]))


@pytest.mark.parametrize("order", [1, 3])
@pytest.mark.parametrize("noise", [0.0, 0.3])
def test_kriging_with_a_trend_solves_the_bordered_system(order, noise):
    points, y = torch.rand(12, 2), torch.randn(8)
    y[0] = NAN
    given = exponential, points[:8], y, points[8:]
    if order == 1:
        estimate = analysis.ordinary_kriging(*given, observation_covariance=noise)
    else:
        covariates = {"covariates": points[:8], "target_covariates": points[8:]}
        estimate = analysis.universal_kriging(*given, **covariates, observation_covariance=noise)
    c = exponential(points[:, None], points).numpy()
    f, y = np.c_[np.ones(12), points][:, :order], y[1:].numpy()
    total = c[1:8, 1:8] + noise * np.eye(7)
    bordered = np.block([[total, f[1:8]], [f[1:8].T, np.zeros((order, order))]])
    right = np.r_[c[1:8, 8:], f[8:].T]
    dual = np.linalg.solve(bordered, np.r_[y, np.zeros(order)])
    covariance = c[8:, 8:] - right.T @ np.linalg.solve(bordered, right)
    assert_close(estimate.mean, right.T @ dual)
    assert_close(estimate.coefficients, dual[7:])
    assert_close(estimate.covariance_matrix, covariance)
    constant = (7 - order) * np.log(2 * np.pi) + np.linalg.slogdet(bordered)[1]
    assert_close(estimate.log_likelihood, -0.5 * (y @ dual[:7] + constant))


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e12])
def test_ordinary_kriging_of_brownian_motion_is_a_bridge(unit):
    def brownian(a, b):
        return unit**2 * torch.minimum(a, b)[..., 0]

    y = unit * torch.tensor([5.0, 7.0, 7.0])
    estimate = analysis.ordinary_kriging(brownian, [0, 1, 1], y, [0.25, 3])
    assert_close(estimate.mean / unit, [5.5, 7])
    assert_close(estimate.variance / unit**2, [0.1875, 2])
    assert_close(estimate.log_likelihood, stats.norm(0, unit).logpdf(2 * unit))


@pytest.mark.parametrize("dtype, error", [(torch.float32, 2e-3), (torch.float64, 1e-6)])
def test_kriging_survives_a_numerically_singular_covariance(dtype, error):
    def smooth(a, b):
        return torch.exp(-(a - b).square().sum(-1))

    sites, targets = torch.linspace(0, 3, 80, dtype=dtype), torch.linspace(0, 3, 7, dtype=dtype)
    with pytest.warns(pyroda.PyrodaWarning, match="of 80 observations"):
        estimate = analysis.simple_kriging(smooth, sites, sites.sin(), targets)
    with pytest.raises(pyroda.DataError, match="round-off that exceeds"):
        analysis.simple_kriging(smooth, sites, sites.sin(), targets, observation_covariance=1e-20)
    assert estimate.mean.dtype == dtype
    assert_close(estimate.mean, targets.sin(), atol=error)


def test_kriging_forms_no_matrix_over_targets():
    targets = torch.linspace(0, 5, 300_000)
    estimate = analysis.simple_kriging(exponential, [0.0], [2.0], targets)
    assert_close(estimate.variance, 1 - torch.exp(-2 * targets))


def test_kriging_gradients():
    def outputs(length, noise, y):
        estimate = analysis.ordinary_kriging(
            lambda a, b: exponential(a / length, b / length),
            [0, 1, 3],
            y,
            [1, 2],
            observation_covariance=noise,
        )
        return estimate.mean, estimate.variance, estimate.log_likelihood

    inputs = [torch.tensor(v, requires_grad=True) for v in (1.5, 0.2, [1.0, 2.0, 0.0])]
    assert torch.autograd.gradcheck(outputs, inputs)


@pytest.mark.parametrize("factor", [0.5, 1.0, -1.0, 1.5, 0.6 + 0.9j])
@pytest.mark.parametrize("process", [0.0, 0.3])
def test_scalar_steady_states(factor, process):
    growth, noise = abs(factor) ** 2, 2.0
    linear = noise * (1 - growth) + process
    expected = (math.sqrt(linear**2 + 4 * growth * noise * process) - linear) / (2 * growth)
    result = steady(factor, 1.0, process, noise)
    assert_close(result.analysis_covariance.real, expected)
    assert_close(result.gain.real, expected / noise)


def test_steady_state_with_singular_process_noise():
    result = steady([[0.9, 0.5, 0.3], [0, 0.5, 2], [0, 0, 0.4]], [1, 0, 0], [0, 0, 1], 49)
    deviations = result.analysis_covariance.diagonal().sqrt()
    assert_close(deviations, [3.631462, 2.885124, 1.089075], atol=1e-6)


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
@pytest.mark.parametrize("process_rank, noise_rank", [(5, 2), (1, 2), (0, 2), (5, 0), (2, 1)])
@pytest.mark.parametrize("spread", [0, 10])
def test_steady_state_matches_scipy_in_any_units(dtype, process_rank, noise_rank, spread):
    a, h = 0.7 * torch.randn(5, 5, dtype=dtype), torch.randn(2, 5, dtype=dtype)
    q, r = random_covariance(5, process_rank), random_covariance(2, noise_rank)
    u, v = torch.logspace(-spread, spread, 5), torch.logspace(spread, -spread, 2)
    result = steady(a * u.outer(1 / u), h * v.outer(1 / u), q * u.outer(u), r * v.outer(v))
    a, h, q, r = (part.to(dtype).numpy() for part in (a, h, q, r))
    p = linalg.solve_discrete_are(a.conj().T, h.conj().T, q, r)
    gain = p @ h.conj().T @ np.linalg.inv(h @ p @ h.conj().T + r)
    units = u.outer(u), u.outer(u), u.outer(1 / v)
    for actual, unit, expected in zip(result, units, (p, p - gain @ h @ p, gain), strict=True):
        np.testing.assert_allclose((actual / unit).numpy(), expected, rtol=1e-7, atol=1e-8)


def test_steady_state_of_an_unseen_stable_mode_and_of_repeated_exact_sensors():
    result = steady([[1.0, 0], [0, 0.5]], [[1, 0], [1, 0]], [2, 3], 0)
    assert_close(result.forecast_covariance, [[2, 0], [0, 4]])
    assert_close(result.analysis_covariance, [[0, 0], [0, 4]])
    assert_close(steady(0.5, 0, 3, 1).forecast_covariance, 4)


def test_a_fixed_slope_and_season_are_learned_exactly():
    a = linalg.block_diag([[1, 1], [0, 1]], np.r_[-np.ones((1, 11)), np.eye(10, 11)])
    result = steady(a, np.eye(13)[0] + np.eye(13)[2], np.eye(13)[0], 1)
    assert_close(result.forecast_covariance, np.diag([(1 + 5**0.5) / 2] + [0] * 12))


@pytest.mark.parametrize("size", [6, 60])
@pytest.mark.parametrize("rate, expected", [(0.2, "detectable"), (0.7j, "undetectable")])
def test_one_sensor_misses_the_odd_modes_of_a_ring(size, rate, expected):
    identity = np.eye(size)
    a = linalg.expm(rate * (np.roll(identity, 1, 0) + np.roll(identity, -1, 0) - 2 * identity))
    assert analysis.observability(a, identity[0]) == expected
    assert analysis.observability(a, identity[:2]) == "observable"


def test_steady_state_gradients():
    inputs = [torch.randn(shape, requires_grad=True) for shape in ((2, 2), (1, 2), 2, ())]
    assert torch.autograd.gradcheck(lambda a, h, q, r: steady(a, h, q.exp(), r.exp()), inputs)
    process = torch.tensor(0.0, requires_grad=True)
    forecast = steady(0.9, 1, process, 1).forecast_covariance
    assert_close(torch.autograd.grad(forecast, process)[0], 1 / (1 - 0.81))


@pytest.mark.parametrize(
    "a, h, expected",
    [
        ([[0.5, 1], [0, 1.2]], [1, 0], "observable"),
        ([[1, 1e-9], [0, 1]], [1, 0], "observable"),
        ([[1.2, 0], [1, 0.5]], [1, 0], "detectable"),
        ([[0.5, 0], [1, 1.2]], [1, 0], "undetectable"),
        ([[0.5, 0], [0, 0.5]], [1, 1], "detectable"),
        ([[1, 0], [0, 1]], [[1, 1], [2, 2]], "undetectable"),
        ([[1, 0], [0, 1]], [[1, 1], [1, 2]], "observable"),
        ([[1, 0], [0, 1 + 1e-7]], [1, 1], "observable"),
    ],
)
@pytest.mark.parametrize("units", [[1.0, 1.0], [1e-15, 1e9], [1e15, 1e-9]])
def test_observability_in_any_units(a, h, expected, units):
    a, h = np.array(a) * np.outer(units, np.reciprocal(units)), np.array(h) / units
    assert analysis.observability(a, h) == expected
    if expected == "undetectable":
        with pytest.raises(pyroda.ModelError, match="system is undetectable"):
            steady(a, h, 1, 1)


@pytest.mark.parametrize("mode, expected", [(0.9, "detectable"), (1.0, "undetectable")])
@pytest.mark.parametrize("size", [3, 25])
def test_a_hidden_mode_is_found_in_a_rotated_basis(mode, expected, size):
    a, h = torch.randn(size, size) / (3 * size**0.5), torch.randn(1, size)
    turn = torch.linalg.qr(torch.randn(size, size))[0]
    assert analysis.observability(a, h) == "observable"
    a[:, 0], h[:, 0] = 0, 0
    a[0, 0] = mode
    assert analysis.observability(turn @ a @ turn.T, h @ turn.T) == expected


@pytest.mark.parametrize(
    "call, message",
    [
        (lambda: interpolate([0, 0], 1, [1.0], 1), "1 observations for 2 sensors"),
        (lambda: interpolate(0, 1, [[1.0], [2.0]], 1), "number or a vector"),
        (lambda: interpolate(0, 1, math.inf, 1), "infinite"),
        (lambda: interpolate(0, -1, 1, 1), "negative"),
        (lambda: interpolate(0, 1, 1, NAN), "observation_covariance must be finite"),
        (lambda: interpolate([0, 0], [[1, 2], [2, 1]], [1, 1], 9), "semidefinite"),
        (lambda: interpolate([0, 0], [[1, 0.5], [0, 1]], [1, 1], 1), "symmetric"),
        (lambda: analysis.simple_kriging(exponential, [0, 0], [1, 2], [1]), "Observation 1"),
        (lambda: analysis.simple_kriging(exponential, [0, 1], [1, 2], [[1, 2]]), "shapes"),
        (lambda: analysis.simple_kriging(torch.sub, [0, 1], [1, 2], [1]), "must have shape"),
        (lambda: analysis.ordinary_kriging(exponential, [0], [NAN], [1]), "only 0 observations"),
        (
            lambda: analysis.universal_kriging(
                exponential, [0, 1, 2], [1, 2, 3], [1], covariates=[4, 4, 4], target_covariates=[4]
            ),
            "collinear",
        ),
        (lambda: steady([[1, 2, 3]], 1, 1, 1), "square"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(pyroda.DataError, match=message):
        call()
