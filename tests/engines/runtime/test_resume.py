"""Carrying on with new data, forecasting, and stopping."""

import subprocess
import sys
from functools import partial
from pathlib import Path

import numpy as np
import pyro
import pytest
import torch
from pyro.distributions import LogNormal, Normal

import pyroda
from tests.support import engines, models, paths
from tests.support.compare import assert_close, assert_mean_close
from tests.support.paths import tensor

FILTERS = {
    "kalman": pyroda.KalmanFilter,
    "extended": partial(pyroda.ExtendedKalmanFilter, inflation=1.1),
    "unscented": pyroda.UnscentedKalmanFilter,
    "3d-var": partial(pyroda.ThreeDVar, 0.5),
    "enkf": partial(pyroda.EnKF, 7, inflation=1.1, additive_inflation=0.1, seed=3),
    "etkf": partial(pyroda.ETKF, 7, rotate=True, seed=3),
    "particle": partial(pyroda.ParticleFilter, 30, regularization=0.5, seed=3),
}
SMOOTHERS = {
    "smoother": pyroda.KalmanSmoother,
    "extended-smoother": partial(pyroda.ExtendedKalmanSmoother, inflation=1.1),
    "enks": partial(pyroda.EnKS, 7, seed=3),
}


def pushed(y, push):
    """Two series of a state that has more components than noises."""

    def step(x, row):
        noise = pyro.sample("w", Normal(0.0, 1.0))
        x = pyro.deterministic("x", 0.8 * x.roll(1, -1) + (noise + 2 * row[1]).unsqueeze(-1))
        pyro.sample("y", Normal(x[..., 0], 1.0), obs=row[0])
        return x

    def init():
        return pyro.sample("x", Normal(0.0, 1.0)).unsqueeze(-1) * torch.arange(3.0)

    with pyro.plate("series", 2):
        pyroda.scan(step, init, (y, push.sin()))


@pytest.mark.parametrize("name", [*FILTERS, *SMOOTHERS])
def test_pieces_equal_one_pass_also_through_a_file(name, tmp_path):
    make, (y, push) = (FILTERS | SMOOTHERS)[name], torch.randn(2, 7, 2)
    y[3, 0] = torch.nan
    posterior = make().run(pushed, y[:1], push[:1])
    for start, stop in [(1, 4), (4, 5), (5, 7)]:
        posterior.save(tmp_path / "state")
        before = posterior
        posterior = make().resume(
            pyroda.load(tmp_path / "state"), pushed, y[start:stop], push[start:stop]
        )
        whole = make().run(pushed, y[:stop], push[:stop])
        assert_close(posterior["x"].mean, whole["x"].mean[start:], rtol=1e-9)
        if name in FILTERS:
            assert_close(posterior.initial["x"].mean, before["x"].mean[-1])
        if name != "3d-var":
            assert_close(posterior["x"].covariance_matrix, whole["x"].covariance_matrix[start:])
            assert_close(posterior.log_likelihoods, whole.log_likelihoods[start:])
            assert_close(posterior.log_likelihood, whole.log_likelihoods[start:].sum(0))


@engines.each_engine(engines.ALL)
def test_the_base_case_in_two_pieces(engine):
    def finish(first):
        return engine.make(0).resume(first, models.scalar(), tensor([3.0]))

    runs = engine.runs(models.scalar(), tensor([1.0, 2.0]))
    runs.check(lambda first: finish(first)["x"].mean, [17 / 7])
    runs.check(lambda first: first.log_likelihood + finish(first).log_likelihood, -5.207648)


def test_augmented_parameters_carry_on():
    def model(y):
        return models.scalar(factor=pyro.sample("factor", LogNormal(0.0, 0.3)))(y)

    engine, y = pyroda.ETKF(20, augment=True, seed=0), torch.randn(6)
    resumed = engine.resume(engine.run(model, y[:3]), model, y[3:])
    assert_close(resumed.parameters["factor"], engine.run(model, y).parameters["factor"])


def driven(y, push):
    def step(x, row):
        x = pyro.sample("x", Normal(x + row[1], 1.0))
        pyro.sample("y", Normal(x, 1.0), obs=row[0])
        return x

    pyroda.scan(step, lambda: pyro.sample("x", Normal(0.0, 1.0)), (y, push))


def driven_loop(y, push):
    x = pyro.sample("x_0", Normal(0.0, 1.0))
    for t in range(len(y)):
        x = pyro.sample(f"x_{t + 1}", Normal(x + push[t], 1.0))
        pyro.sample(f"y_{t + 1}", Normal(x, 1.0), obs=y[t])


def observed_start(y):
    def read(x, y_t):
        pyro.sample("y", Normal(x, 1.0), obs=y_t)
        return x

    def step(x, y_t):
        return read(pyro.sample("x", Normal(x, 1.0)), y_t)

    pyroda.scan(step, lambda: read(pyro.sample("x", Normal(0.0, 2**0.5)), y[0]), y[1:])


@pytest.mark.parametrize(
    "model, cause",
    [
        (lambda y: driven_loop(y, torch.zeros(len(y))), "plain loop.*pyroda.scan"),
        (observed_start, "init observes"),
        (lambda y: driven(y, torch.arange(len(y)).sin()), "start over.*as arguments"),
        (lambda y: driven(y, y.cumsum(0)), "start over"),
        (lambda y: driven(y, torch.ones(3)[: len(y)]), "start over"),
    ],
)
def test_a_model_that_would_start_over_is_refused(model, cause):
    engine, y = pyroda.KalmanFilter(), models.base_observations()
    with pytest.raises(pyroda.ModelError, match=cause):
        engine.resume(engine.run(model, y), model, y[:2])


def test_another_model_or_engine_is_refused():
    y = models.base_observations()
    first = pyroda.EnKF(5).run(models.scalar(), y)
    with pytest.raises(pyroda.ModelError, match="as many members"):
        pyroda.EnKF(6).resume(first, models.scalar(), y)
    with pytest.raises(pyroda.ModelError, match="same model"):
        pyroda.EnKF(5).resume(first, pushed, *torch.ones(2, 3, 2))
    with pytest.raises(pyroda.ModelError, match="cannot be resumed"):
        pyroda.MAP().resume(first, models.scalar(), y)
    with pytest.raises(pyroda.ModelError, match="no last state"):
        pyroda.KalmanFilter().resume(pyroda.MAP().run(models.scalar(), y), models.scalar(), y)


@engines.each_engine(engines.ALL)
@pytest.mark.parametrize("model", [driven, driven_loop])
def test_forecast_with_future_inputs(engine, model):
    runs = engine.runs(model, models.base_observations(), torch.zeros(3))
    runs = engines.Runs([p.forecast(2, None, tensor([10.0, 20.0])) for p in runs.posteriors])
    runs.check(lambda future: future["x"].mean, [12.428571, 32.428571])
    runs.check(lambda future: future["x"].variance, [1.619048, 2.619048])
    runs.check(lambda future: future["y"].variance, [2.619048, 3.619048])


@pytest.mark.parametrize(
    "model", [models.scalar(), observed_start, lambda y: driven_loop(y, torch.zeros(len(y)))]
)
def test_forecast_needs_no_arguments_if_only_observations_vary(model):
    future = pyroda.KalmanSmoother().run(model, models.base_observations()).forecast(3)
    assert_close(future["y"].mean, [17 / 7] * 3)
    assert_close(future["x"].variance, 13 / 21 + np.arange(1, 4))
    assert future.sample(5)["x"].shape == (5, 3)


def test_time_that_the_model_counts_itself_goes_on():
    def model(y):
        driven(y, torch.arange(len(y)) * 1.0)

    posterior = pyroda.KalmanFilter().run(model, models.base_observations())
    assert_close(posterior.forecast(2)["x"].mean, posterior["x"].mean[-1] + tensor([3.0, 7.0]))


@pytest.mark.parametrize("model", [driven, driven_loop, lambda y, u: driven(y, (u > 0) * 1.0)])
@pytest.mark.parametrize("length", [1, 3])
def test_a_forecast_never_makes_up_future_inputs(model, length):
    posterior = pyroda.KalmanFilter().run(model, torch.ones(length), torch.rand(length))
    with pytest.raises(pyroda.DataError, match="future values"):
        posterior.forecast(2)
    with pytest.raises(pyroda.DataError):
        posterior.forecast(2, None, torch.ones(3))


@pytest.mark.filterwarnings("ignore:The chains may not have converged")
def test_forecasts_from_whole_paths_and_fitted_parameters():
    y, push = models.base_observations(), tensor([10.0, 20.0])
    for engine in (pyroda.MAP(), pyroda.FourDVar(), pyroda.MAP(marginalize=pyroda.KalmanFilter())):
        future = engine.run(driven, y, torch.zeros(3)).forecast(2, None, push)
        assert_close(future["y"].mean, [12.428571, 32.428571], atol=1e-5)
    sampler = partial(pyroda.MCMCSmoother, pyroda.PCN, num_samples=20, num_chains=3, seed=0)
    drawn = sampler(num_chains=200).run(models.unknown_drift, y)
    moves = drawn.forecast(1)["x"].members[0] - drawn["x"].members[-1]
    assert_mean_close((moves / drawn.parameters["drift"].flatten()).square(), 1.0)
    mixed = sampler(marginalize=pyroda.KalmanFilter()).run(models.unknown_drift, y)
    expected = mixed["x"].variance[-1] + mixed.parameters["drift"].square().mean() + 1
    assert_close(mixed.forecast(1)["y"].variance[0], expected)


def interrupting(after):
    """The sin map through an outside simulator that presses Ctrl-C on one call."""
    calls = iter(range(10**6))

    def sin(x):
        if next(calls) == after:
            raise KeyboardInterrupt
        return np.sin(x)

    def step(x, y_t):
        x = pyro.sample("x", Normal(2.5 * pyroda.external(sin, batched=True)(x), 1.0))
        pyro.sample("y", Normal(x, 1.0), obs=y_t)
        return x

    return lambda y: pyroda.scan(step, lambda: pyro.sample("x", Normal(0.0, 1.0)), y)


def test_ctrl_c_leaves_results_that_can_be_resumed():
    engine, y = pyroda.EnKF(10, seed=0), torch.randn(40)
    with pytest.raises(KeyboardInterrupt) as caught:
        engine.run(interrupting(20), y)
    so_far = caught.value.posterior
    assert 0 < so_far.num_steps < 20
    rest = engine.resume(so_far, paths.sin_map, y[so_far.num_steps :])
    whole = engine.run(paths.sin_map, y)
    assert_close(torch.cat([so_far["x"].mean, rest["x"].mean]), whole["x"].mean)


def test_ctrl_c_leaves_the_draws_so_far():
    engine = pyroda.MCMCSmoother(pyroda.PCN, num_samples=50, warmup_steps=0, num_chains=2, seed=0)
    with pytest.raises(KeyboardInterrupt) as caught:
        engine.run(interrupting(60), models.base_observations())
    members = caught.value.posterior["x"].members
    assert 0 < members.shape[1] < 100
    assert members.isfinite().all()


KILLED = """
import os, signal, sys, torch, pyroda
from tests.engines.runtime.test_resume import FILTERS, paths
torch.set_default_dtype(torch.float64)
name, folder = sys.argv[1:]
y, save = torch.linspace(-2, 2, 30), pyroda.Posterior.save

def save_and_die(posterior, path):
    save(posterior, path)
    if posterior.num_steps:
        os.kill(os.getpid(), signal.SIGKILL)

pyroda.Posterior.save = save_and_die
FILTERS[name](autosave=f"{folder}/run", autosave_seconds=0).run(paths.sin_map, y)
"""


@pytest.mark.parametrize("name", ["extended", "enkf", "particle"])
def test_a_killed_run_resumes_in_another_process(name, tmp_path):
    root, y = Path(__file__).parents[3], torch.linspace(-2, 2, 30)
    assert subprocess.run([sys.executable, "-c", KILLED, name, tmp_path], cwd=root).returncode == -9
    saved = pyroda.load(tmp_path / "run")
    assert 0 < saved.num_steps < 30
    rest = FILTERS[name]().resume(saved, paths.sin_map, y[saved.num_steps :])
    whole = FILTERS[name]().run(paths.sin_map, y)
    assert_close(torch.cat([saved["x"].mean, rest["x"].mean]), whole["x"].mean, rtol=1e-12)
    assert_close(saved.log_likelihood + rest.log_likelihood, whole.log_likelihood, rtol=1e-12)


def test_drawing_noise_ahead_changes_nothing(monkeypatch):
    engine, y = pyroda.ParticleFilter(20_000, seed=0, compile=False), torch.randn(40)
    whole = engine.run(models.scalar(), y)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
    rest = engine.resume(engine.run(models.scalar(), y[:25]), models.scalar(), y[25:])
    assert torch.equal(rest["x"].mean, whole["x"].mean[25:])
