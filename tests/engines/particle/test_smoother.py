"""Backward simulation, against the Kalman smoother and quadrature."""

import pyro
import pytest
import torch
from pyro.distributions import Normal

import pyroda
from tests.support import models, paths
from tests.support.engines import replicate
from tests.support.paths import tensor


def runs(model, y, **options):
    def make(seed):
        return pyroda.ParticleSmoother(2000, seed=seed, compile=False, **options)

    return replicate(make, model, y)


@pytest.mark.parametrize("options", [{}, {"backward_moves": 0}, {"proposal": "optimal"}], ids=str)
def test_marginals_and_joint_paths_of_a_linear_model(options):
    found = runs(models.scalar(), models.base_observations(), **options)
    found.check(lambda p: p["x"].mean, models.SMOOTHED_MEANS)
    found.check(lambda p: p["x"].variance, models.SMOOTHED_VARIANCES)
    found.check(lambda p: p.initial["x"].mean, 4 / 7)
    found.check(lambda p: p.log_likelihood, models.LOG_LIKELIHOOD)
    found.check(lambda p: p.sample(1500)["x"].T.cov()[0, 1], 4 / 21)


def test_sin_map_matches_quadrature():
    found = runs(paths.sin_map, tensor(paths.SIN_OBSERVATIONS))
    found.check(lambda p: p["x"].mean, paths.sin_map_moments()[0])


def test_observations_and_reports_that_use_the_previous_state_in_a_plate():
    def model(y):
        def step(x, y_t):
            new = pyro.sample("x", Normal(0.8 * x, 1.0))
            pyro.sample("y", Normal(new - x, 0.7), obs=y_t)
            pyro.deterministic("sum", new + x)
            return new

        with pyro.plate("series", 2):
            pyroda.scan(step, lambda: pyro.sample("x", Normal(0.0, 1.0)), y)

    y = tensor([[1.0, -1.0], [torch.nan, 0.5], [2.0, 0.0]])
    exact, found = pyroda.KalmanSmoother().run(model, y), runs(model, y)
    found.check(lambda p: p["x"].mean, exact["x"].mean)
    found.check(lambda p: p["sum"].variance, exact["sum"].variance)


def test_backward_moves_keep_early_states_diverse():
    y = pyroda.simulate(models.scalar(), torch.zeros(300), seed=0)["y"]
    counts = [
        len(
            pyroda.ParticleSmoother(200, backward_moves=moves, seed=0)
            .run(models.scalar(), y)["x"]
            .members[0]
            .unique()
        )
        for moves in (0, 4)
    ]
    assert counts[0] < 10 < 50 < counts[1]
