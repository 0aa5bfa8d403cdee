"""3D-Var against dense algebra and SciPy's minimiser, and the synchronization filter."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import optimize

import pyroda
from pyroda.engines.gaussian import fixed_gain
from tests.support import naive
from tests.support.compare import assert_close
from tests.support.linear_examples import normal, random_root, standard_start
from tests.support.ring import Ring

ROOT = random_root(np.random.default_rng(1), 5)
MATRIX, VARIANCES = ROOT @ ROOT.T, np.array([0.5, 0.0, 2.0, 1.0, 3.0])
FORMS = {
    "scalar": (0.7, 0.7 * np.eye(5)),
    "diagonal": (VARIANCES, np.diag(VARIANCES)),
    "dense": (MATRIX, MATRIX),
    "singular": (ROOT[:, :2] @ ROOT[:, :2].T,) * 2,
    "function": (lambda x: torch.tensor(MATRIX).to(x) @ x, MATRIX),
}


@pytest.fixture(params=["dense", "iterative"])
def either_solver(request, monkeypatch):
    if request.param == "iterative":
        monkeypatch.setattr(fixed_gain, "_DENSE_OBSERVATIONS", 0)


def forecast(x):
    return 0.6 * x + 0.5 * np.roll(x, 1)


@pytest.mark.parametrize("noise", ["independent", "correlated", "exact"])
@pytest.mark.parametrize("form", FORMS)
def test_linear_observations_have_a_fixed_gain(form, noise, either_solver):
    (given, matrix), ring, mean = FORMS[form], Ring(5, 4, noise), np.zeros(5)
    means = ring.run(pyroda.ThreeDVar(given, compile=False))["x"].mean
    for found, y in zip(means, ring.y, strict=True):
        mean, _, _ = naive.kalman_update(forecast(mean), matrix, ring.sensors, ring.noise, y)
        assert_close(found, mean)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("dtype, atol", [(torch.float64, 1e-6), (torch.float32, 1e-3)])
@pytest.mark.parametrize("form", ["dense", "function"])
def test_nonlinear_observations_minimise_the_cost(form, dtype, atol, either_solver):
    def read(x, library):
        return library.exp(x[:3]) + x[2:] ** 3

    def step(x, y_t):
        x = pyro.deterministic("x", 0.9 * x)
        pyro.sample("y", normal(read(x, torch), 0.3), obs=y_t)
        return x

    def residuals(x, prior, y):
        return np.append(np.linalg.solve(ROOT, x - prior), np.nan_to_num(y - read(x, np)) / 0.3)

    observations = np.array([[3.0, 0.5, 2.0], [np.nan, 1.5, 4.0]])
    posterior = pyroda.ThreeDVar(FORMS[form][0]).run(
        lambda y: pyroda.scan(step, standard_start("x", 5), y),
        torch.tensor(observations, dtype=dtype),
    )
    mean, tight = np.zeros(5), dict.fromkeys(("xtol", "ftol", "gtol"), 1e-15)
    for found, y in zip(posterior["x"].mean, observations, strict=True):
        mean = optimize.least_squares(residuals, 0.9 * mean, args=(0.9 * mean, y), **tight).x
        assert_close(found, mean, atol=atol)


@pytest.mark.parametrize("strength", [1.0, 0.3])
@pytest.mark.parametrize("num_sensors", [2, 9])
def test_synchronization_makes_the_least_change(num_sensors, strength, monkeypatch):
    ring, mean = Ring(5, num_sensors), np.zeros(5)
    means = ring.run(pyroda.SynchronizationFilter(strength=strength))["x"].mean
    for found, y in zip(means, ring.y, strict=True):
        mean, seen = forecast(mean), ~np.isnan(y)
        weights = np.diag(1 / ring.root.diagonal()[seen])
        residual = (y - ring.sensors @ mean)[seen]
        mean += strength * np.linalg.pinv(weights @ ring.sensors[seen]) @ weights @ residual
        assert_close(found, mean)
    monkeypatch.setattr(fixed_gain, "_DENSE_OBSERVATIONS", 0)
    assert_close(ring.run(pyroda.SynchronizationFilter(strength=strength))["x"].mean, means)


def test_synchronization_recovers_the_hidden_lorenz_variables():
    model = pyroda.systems.lorenz63(steps_per_observation=1, observed=[0], observation_covariance=0)
    twin = pyroda.simulate(model, torch.zeros(400), seed=0)
    errors = pyroda.SynchronizationFilter(compile=False).run(model, twin["y"])["x"].mean - twin["x"]
    assert_close(errors[:, 0], 0.0)
    assert errors[-1].norm() < 1e-2 * errors[0].norm()


@pytest.mark.parametrize(
    "engine", [pyroda.ThreeDVar(1.0), pyroda.SynchronizationFilter()], ids=repr
)
def test_observations_that_cannot_reach_the_state_are_refused(engine):
    def step(x, y_t):
        x = pyro.sample("x", dist.Normal(x, 1.0))
        pyro.sample("y", dist.Normal(pyro.sample("signal", dist.Normal(x, 1.0)), 1.0), obs=y_t)
        return x

    with pytest.raises(pyroda.ModelError, match="no analysis would correct"):
        engine.run(lambda y: pyroda.scan(step, standard_start("x"), y), torch.ones(3))


@pytest.mark.parametrize(
    "background, message",
    [
        (np.ones(4), "has shape"),
        (-1.0, "negative"),
        (np.nan, "finite"),
        ("wide", "numbers or a function"),
        (ROOT, "symmetric"),
        (np.ones((5, 5)) - 0.5 * np.eye(5), "semidefinite"),
        (lambda x: -0.1 * x, "not positive semidefinite"),
        (lambda x: x[:2], "must multiply one flat state"),
    ],
)
def test_bad_background_covariances(background, message):
    with pytest.raises(ValueError, match=message):
        Ring(5, 4).run(pyroda.ThreeDVar(background))


def test_a_missing_observation_may_be_undefined():
    def step(x, y_t):
        x = pyro.sample("x", dist.Normal(x - 1, 1.0))
        pyro.sample("y", dist.Normal(x.sqrt(), 1.0, validate_args=False), obs=y_t)
        return x

    y = torch.full((2,), torch.nan)
    posterior = pyroda.ThreeDVar(1.0).run(lambda: pyroda.scan(step, standard_start("x"), y))
    assert_close(posterior["x"].mean, [-1, -2])
