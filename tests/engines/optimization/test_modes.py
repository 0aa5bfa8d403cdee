"""``MAP`` and ``FourDVar`` over whole paths."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import optimize

import pyroda
from tests.frontend.test_loops import PROGRAMS, Y
from tests.support import models, paths
from tests.support.compare import assert_close, assert_mean_close
from tests.support.joint import Joint
from tests.support.linear_examples import WITH_NOISY_SENSORS, each_example
from tests.support.paths import tensor

each_optimizer = pytest.mark.parametrize("kind", [pyroda.MAP, pyroda.FourDVar])


@each_optimizer
@each_example(WITH_NOISY_SENSORS)
def test_the_mode_and_its_curvature_are_the_kalman_smoother(kind, make_example):
    example = make_example(np.random.default_rng(0))
    exact = pyroda.KalmanSmoother().run(example.model, example.inputs)
    found = kind(laplace=True, compile=False).run(example.model, example.inputs)
    assert found.diagnostics["converged"]
    assert list(found) == list(exact)
    for name in exact:
        torch.testing.assert_close(
            found[name].mean, exact[name].mean, atol=1e-5, rtol=0, equal_nan=True
        )
        torch.testing.assert_close(
            found[name].covariance_matrix,
            exact[name].covariance_matrix,
            atol=1e-6,
            rtol=0,
            equal_nan=True,
        )


@pytest.mark.parametrize("name", PROGRAMS)
def test_the_mode_of_a_loop_is_the_mean_of_its_joint_gaussian(name):
    mean = Joint(PROGRAMS[name], Y).moments(["_RETURN"])[0][0]
    assert_close(pyroda.MAP(compile=False).run(PROGRAMS[name], Y)["x"].mean, mean, atol=1e-5)


def regression(y, inputs):
    slope = pyro.sample("slope", dist.Gamma(3.0, 2.0))
    level = pyro.sample("level", dist.LogNormal(slope.log(), 1.0))
    pyro.sample("survey", dist.Normal(level, 0.5), obs=tensor(1.2))

    def step(x, row):
        x = pyro.sample("x", dist.LogNormal(0.5 * x.log() + row[1], 0.3 + 0.1 * x.tanh()))
        pyro.sample("y", dist.Normal(x, 0.5), obs=row[0])
        return x

    pyroda.scan(step, lambda: pyro.sample("x", dist.LogNormal(level, 1.0)), (y, slope * inputs))
    pyro.deterministic("double", 2 * slope)


@pytest.mark.parametrize("engine", [pyroda.MAP(), pyroda.MAP("svi"), pyroda.FourDVar()], ids=repr)
def test_every_method_reaches_the_mode_of_pyros_own_density(engine):
    args = tensor([1.0, 2.5, 1.5]), tensor([0.1, 0.5, -0.2])
    names = ["slope", "level", *(f"x_{t}" for t in range(4))]

    def loss(free):
        known = pyro.condition(regression, dict(zip(names, tensor(free).exp(), strict=True)))
        return -float(pyro.poutine.trace(known).get_trace(*args).log_prob_sum())

    best = optimize.minimize(loss, np.zeros(6), method="BFGS")
    posterior = engine.run(regression, *args)
    assert posterior.diagnostics["converged"]
    assert_close(posterior.diagnostics["log_density"], -best.fun, atol=1e-6)
    assert_close(posterior["x"].mean, np.exp(best.x[3:]), rtol=1e-3)
    assert_close(posterior.parameters["double"], 2 * np.exp(best.x[0]), rtol=1e-3)


@each_optimizer
def test_many_starts_find_both_mirrored_modes_and_one_start_misses(kind):
    y, (grid, log_density) = tensor(paths.LOGISTIC_OBSERVATIONS), paths.logistic_posterior()
    found = kind(num_starts=60, seed=0).run(paths.logistic_map, y)
    first, second, *worse = found.diagnostics["minima"]
    best = grid[log_density.argmax()]
    starts = sorted(float(minimum["initial"]["x"]) for minimum in (first, second))
    assert_close(starts, sorted([best, 1 - best]), atol=1e-4)
    assert_close(found.diagnostics["log_density"], log_density.max(), atol=1e-5)
    assert all(other["log_density"] < log_density.max() - 0.1 for other in worse)
    assert kind().run(paths.logistic_map, y).diagnostics["log_density"] < log_density.max() - 1


@each_optimizer
def test_it_says_when_it_has_not_converged(kind):
    with pytest.warns(pyroda.PyrodaWarning, match="did not converge"):
        found = kind(max_iterations=1).run(paths.sin_map, tensor(paths.SIN_OBSERVATIONS))
    assert not found.diagnostics["converged"]
    with pytest.raises(pyroda.UnavailableError, match="laplace=True"):
        found["x"].variance  # noqa: B018


@each_optimizer
def test_a_line_search_steps_back_from_an_invalid_model(kind):
    def model(y):
        def step(x, y_t):
            pyro.sample("y", dist.Normal(x.log(), 0.1), obs=y_t)
            return x

        pyroda.scan(step, lambda: pyro.sample("x", dist.Normal(3.0, 10.0)), y)

    found = kind().run(model, tensor([-4.0, -4.0]))
    assert found.diagnostics["rejected"] > 0
    assert_close(found.initial["x"].mean, np.exp(-4), rtol=1e-3)


def test_laplace_paths_and_parameters():
    def model(y):
        shift = pyro.sample("shift", dist.Normal(0.0, 2.0))
        return models.scalar(prior=(shift, 1.0))(y)

    y = models.base_observations()
    deviation = Joint(model, y).moments(["shift"])[1][0].sqrt()
    for marginalize in (pyroda.KalmanSmoother(), None):
        found = pyroda.MAP(marginalize=marginalize, laplace=True).run(model, y)
        assert_close(found.diagnostics["stddev"]["shift"], deviation, rtol=1e-6)
    drawn = pyroda.MAP(laplace=True).run(models.scalar(), y).sample(4000, seed=0)["x"]
    gaps = drawn - tensor(models.SMOOTHED_MEANS)
    assert_mean_close(gaps[:, 0] * gaps[:, 1], 4 / 21)


def test_a_pyro_param_is_fitted_with_the_path():
    def model(y):
        return models.scalar(prior=(pyro.param("start", tensor(0.0)), 1.0))(y)

    y = models.base_observations()
    joint = pyroda.MAP().run(model, y).parameters["start"]
    assert_close(joint, 1.5, atol=1e-5)  # the generalised least-squares estimate
    assert_close(pyro.param("start"), joint)


@pytest.mark.parametrize("units", [1e-8, 1e8])
@each_optimizer
def test_units_and_float32(kind, units):
    model = models.scalar(drift=units, noise=units, prior=(0.0, units))
    found = kind().run(model, models.base_observations(torch.float32) * units)["x"].mean
    assert found.dtype == torch.float32
    assert_close(found / units, models.SMOOTHED_MEANS, rtol=1e-5)


@pytest.mark.parametrize("background", [0.7, tensor([[0.7]]), lambda v: 0.7 * v])
def test_each_window_is_a_smoother_from_the_last_ones_end(background):
    y = tensor([1.0, np.nan, 2.0, 3.0, 1.0, 4.0, np.nan])
    first = pyroda.KalmanSmoother().run(models.scalar(), y[:3])["x"].mean
    expected = [first]
    for rows in (y[3:5], y[5:]):
        model = models.scalar(prior=(expected[-1][-1], 0.7**0.5))
        expected.append(pyroda.KalmanSmoother().run(model, rows)["x"].mean)
    found = pyroda.FourDVar(background, window=2).run(models.scalar(), y)
    assert_close(found["x"].mean, torch.cat(expected), atol=1e-6)


def test_checkpoints_change_nothing():
    y = tensor(paths.SIN_OBSERVATIONS)
    runs = [pyroda.FourDVar(checkpoint=c).run(models.scalar(), y)["x"].mean for c in (True, False)]
    assert_close(*runs, atol=1e-7)


def test_cycling_tracks_lorenz_96():
    model = pyroda.systems.lorenz96(steps_per_observation=4)
    data = pyroda.simulate(model, torch.zeros(200, 40), seed=0)
    engine = pyroda.FourDVar(0.02 * data["x"][20:].T.cov(), window=4)
    found = engine.run(model, data["y"])
    assert pyroda.diagnostics.rmse(found["x"], data["x"], burn_in=40) < 0.5
