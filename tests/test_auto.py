"""``compile="auto"``: exact repeats, and no waiting for a compiler that cannot repay it."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

import pyroda
from pyroda.accel import loop, replay
from tests.support import models, paths
from tests.support.compare import assert_close

pytestmark = pytest.mark.filterwarnings("ignore:The chains may not have converged")


@pytest.mark.parametrize("length", [200, 1500])
@pytest.mark.parametrize("kind", [pyroda.EnKF, pyroda.ParticleFilter])
def test_a_seed_repeats_exactly_also_once_others_run_compiled(kind, length, monkeypatch):
    y, compiled, run = torch.randn(length), [], loop.Loop.run

    def watched(self, *args, **kwargs):
        result = run(self, *args, **kwargs)
        compiled.append(self.compiled)
        return result

    monkeypatch.setattr(loop.Loop, "run", watched)
    means = [kind(37, seed=seed).run(paths.sin_map, y)["x"].mean for seed in (0, 1, 2, 3, 4, 0)]
    assert torch.equal(means[0], means[-1])
    assert any(compiled)


@pytest.mark.parametrize(
    "marginalize", [None, pyroda.ParticleFilter(20)], ids=["paths", "particles"]
)
def test_chains_repeat_exactly(marginalize):
    engine = pyroda.MCMCSmoother(pyroda.PCN, num_samples=60, seed=0, marginalize=marginalize)
    y = torch.randn(15)
    first, second = (engine.run(models.unknown_drift, y) for _ in range(2))
    assert torch.equal(first.parameters["drift"], second.parameters["drift"])
    assert torch.equal(first["x"].mean, second["x"].mean)


FIRST_RUNS = """
import sys, torch, pyroda
from tests.support import models
y = models.base_readings(torch.float64)
print(float(pyroda.KalmanSmoother().run(models.scalar(), y)["x"].mean[0]), "numba" in sys.modules)
for _ in range(5):
    pyroda.KalmanSmoother().run(models.scalar(), y)
print("numba" in sys.modules)
"""


def test_one_small_kalman_run_does_not_load_numba_but_many_do():
    command, root = [sys.executable, "-c", FIRST_RUNS], Path(__file__).parents[1]
    mean, *loaded = subprocess.check_output(command, cwd=root, env=os.environ, text=True).split()
    assert_close(float(mean), 8 / 7)
    assert loaded == ["False", "True"]


def test_a_replay_follows_its_inputs_and_their_gradients():
    def function(matrix, scale):
        return (torch.vmap(lambda row: scale * (matrix @ row))(torch.ones(3, 2).cumsum(0)),)

    cache = {}
    for _ in range(4):
        inputs = [torch.randn(2, 2, requires_grad=True), torch.randn((), requires_grad=True)]
        results = replay.replayed(function, cache, "key", inputs)[0], function(*inputs)[0]
        assert_close(*results)
        for pair in zip(
            *(torch.autograd.grad(r.square().sum(), inputs) for r in results), strict=True
        ):
            assert_close(*pair)
    assert isinstance(*cache.values(), replay._Script)


@pytest.mark.parametrize(
    "function",
    [lambda x: (x * float(x[0]),), lambda x: (torch.ones(2).add_(x),), lambda x: (x[x > 0],)],
)
def test_what_cannot_be_replayed_just_runs(function):
    cache = {}
    for x in torch.randn(5, 2):
        assert_close(replay.replayed(function, cache, "key", [x])[0], function(x)[0])
