"""``compile="auto"``: exact repeats, and no waiting for a compiler that cannot repay it."""

import os
import subprocess
import sys
from pathlib import Path

import pyro
import pytest
import torch
from pyro.distributions import Normal

import pyroda
from pyroda.compiler import loop, replay
from pyroda.ops import linalg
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
y = models.base_observations(torch.float64)
print(float(pyroda.KalmanSmoother().run(models.scalar(), y)["x"].mean[0]), "numba" in sys.modules)
for _ in range(5):
    pyroda.KalmanSmoother().run(models.scalar(), y)
print("numba" in sys.modules)
"""


def test_one_small_kalman_run_does_not_load_numba_but_many_do():
    command, root = [sys.executable, "-c", FIRST_RUNS], Path(__file__).parents[3]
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


@pytest.mark.parametrize("scale", [0.0, 1e-9, 0.3, 30.0, 1e6])
def test_the_compiled_inverse_root(scale):
    half = torch.randn(3, 2, 7, 4)
    grams = scale * half @ half.mT
    compiled = loop.Loop(lambda _, row, __: ((), (linalg.inverse_root(row[0]),)), {}, "key", True)
    (roots,) = compiled.run((), [grams], (), count=3)[1]
    assert compiled.compiled
    assert_close(roots, roots.mT, atol=1e-14)
    identity = torch.eye(7).expand_as(grams)
    assert_close(roots @ (identity + grams) @ roots, identity, atol=1e-13 * (1 + scale))


@pytest.mark.parametrize("level", [0.0, 1e9])
@pytest.mark.parametrize("size", [1, 3, 9])
def test_the_settled_likelihood_equals_the_plain_one(size, level):
    """Long stretches of one pattern of missing observations, an outlier, and inputs in one half."""
    y, push = (
        level + torch.randn(900, size),
        torch.randn(900, size) * (torch.arange(900) > 450)[:, None],
    )
    y[300:600, 0], y[700] = torch.nan, 1e7 + level
    mixing = 0.4 * torch.linalg.qr(torch.randn(size, size)).Q

    def step(x, row):
        x = pyro.sample("x", Normal(mixing @ (x - level) + level + row[1], 1.0).to_event(1))
        pyro.sample("y", Normal(x + 0.5, 0.7).to_event(1), obs=row[0])
        return x

    def model():
        pyroda.scan(step, lambda: torch.full((size,), level), (y, push))

    fast, plain = (pyroda.KalmanFilter(compile=c).run(model).log_likelihoods for c in (True, False))
    assert_close(fast, plain, rtol=1e-10 + 1e-14 * level)


def test_series_shared_out_among_threads_give_the_same_results(monkeypatch):
    y = torch.where(torch.rand(300, 101) < 0.1, torch.nan, torch.randn(300, 101))

    def model(y):
        with pyro.plate("series", 101):
            models.scalar(drift=torch.linspace(0.5, 2, 101))(y)

    alone = pyroda.KalmanSmoother(compile=True).run(model, y)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    shared = pyroda.KalmanSmoother(compile=True).run(model, y)
    assert torch.equal(shared["x"].variance, alone["x"].variance)
    assert torch.equal(shared.log_likelihoods, alone.log_likelihoods)


FIRST_USES = """
import sys, pyroda
assert not hasattr(pyroda, "Kalman")
for name in pyroda.__all__:
    for module in [module for module in sys.modules if module.startswith("pyroda")]:
        del sys.modules[module]
    import pyroda
    assert "pyroda.engines" not in sys.modules
    getattr(pyroda, name)
"""


def test_each_name_is_loaded_on_use_and_can_be_the_first():
    subprocess.run([sys.executable, "-c", FIRST_USES], cwd=Path(__file__).parents[3], check=True)
