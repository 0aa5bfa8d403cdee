"""Files: what comes back, and what happens to bad ones."""

import os
from pathlib import Path

import pyro
import pytest
import torch
from pyro.distributions import Normal
from safetensors import safe_open
from safetensors.torch import load_file, save_file

import pyroda
from tests.support import models
from tests.support.compare import assert_close
from tests.support.engines import every_engine

pytestmark = pytest.mark.filterwarnings("ignore::pyroda.PyrodaWarning")
DATA = Path(__file__).parents[1] / "fixtures"
VIEWS = {
    "mean": lambda p: p["x"].mean,
    "variance": lambda p: p["x"].variance,
    "quantile": lambda p: p["x"].quantile(0.2),
    "covariance": lambda p: p["x"].covariance_matrix,
    "members": lambda p: (p["x"].members, p["x"].weights),
    "initial": lambda p: p.initial["x"].mean,
    "predicted": lambda p: (p.predicted["x"].mean, p.predicted["y"].mean),
    "observation quantile": lambda p: p.predicted["y"].quantile(0.7),
    "likelihood": lambda p: p.log_likelihoods,
    "paths": lambda p: torch.tensor(p.sample(3, seed=0)["x"].shape),
    "parameters": lambda p: p.parameters,
    "diagnostics": lambda p: p.diagnostics,
}


def assert_comes_back(posterior, path):
    posterior.save(path)
    pyroda.load(path).save(path)
    loaded = pyroda.load(path)
    assert repr(loaded) == repr(posterior)
    for name, view in VIEWS.items():
        try:
            expected = view(posterior)
        except pyroda.UnavailableError:
            with pytest.raises(pyroda.UnavailableError):
                view(loaded)
        else:
            torch.testing.assert_close(view(loaded), expected, equal_nan=True, msg=name)


def vectors(y):
    def step(x, y_t):
        x = pyro.sample("x", Normal(0.5 * x.roll(1, -1), 1.0).to_event(1))
        pyro.sample("y", Normal(x.sum(-1), 1.0), obs=y_t)
        return x

    with pyro.plate("series", 3):
        pyroda.scan(step, lambda: pyro.sample("x", Normal(torch.zeros(2), 1.0).to_event(1)), y)


@pytest.mark.parametrize("name", [name for name in every_engine(0) if name != "EM"])
def test_every_engines_result_comes_back_whole(name, tmp_path):
    y = torch.randn(4, 3, dtype=torch.float32)
    assert_comes_back(every_engine(0)[name].run(vectors, y), tmp_path / "result")


@pytest.mark.parametrize(
    "engine",
    [
        pyroda.MAP(laplace=True, num_starts=2, seed=0),
        pyroda.MAP(marginalize=pyroda.KalmanSmoother()),
        pyroda.MCMCSmoother(pyroda.PCN, num_samples=5, history=False),
        pyroda.MCMCSmoother(pyroda.PCN, num_samples=5, marginalize=pyroda.KalmanSmoother()),
        pyroda.MCMCSmoother(pyroda.PCN, num_samples=5, marginalize=pyroda.ParticleFilter(9)),
    ],
    ids=["laplace", "map", "moments", "mixture", "particles"],
)
def test_parameters_come_back(engine, tmp_path):
    assert_comes_back(
        engine.run(models.unknown_drift, models.base_observations()), tmp_path / "result"
    )


def test_a_forecast_a_failed_run_and_a_complex_state_come_back(tmp_path):
    engine, path = pyroda.KalmanSmoother(), tmp_path / "result"
    assert_comes_back(engine.run(models.scalar(), models.base_observations()).forecast(2), path)
    assert_close(pyroda.load(path)["y"].mean, [17 / 7] * 2)
    with pytest.raises(pyroda.UnavailableError, match="resume"):
        pyroda.load(path).forecast(1)
    with pytest.raises(pyroda.DivergenceError) as caught:
        pyroda.EnKF(5).run(models.scalar(factor=1e100), torch.full((9,), torch.nan))
    assert_comes_back(caught.value.posterior, path)
    assert_comes_back(engine.run(pyroda.systems.complex_ou(), torch.ones(3, 2)), path)


@pytest.fixture
def saved(tmp_path):
    pyroda.KalmanSmoother().run(models.scalar(), models.base_observations()).save(
        tmp_path / "result"
    )
    return tmp_path / "result"


def test_a_truncated_changed_or_foreign_file_is_refused(saved):
    content = saved.read_bytes()
    damaged = [content[:size] for size in (0, 5, 100, len(content) // 2, len(content) - 1)]
    damaged += [
        content[:-30] + bytes([content[-30] ^ 1]) + content[-29:],
        b"year,flow\n1871,1120\n",
    ]
    for own in damaged:
        saved.write_bytes(own)
        with pytest.raises(pyroda.DataError, match="damaged"):
            pyroda.load(saved)
    torch.save({"a": torch.ones(1)}, saved)
    with pytest.raises(pyroda.DataError, match="not a file that"):
        pyroda.load(saved)
    save_file({"weights": torch.ones(1)}, saved)
    with pytest.raises(pyroda.DataError, match="not one that"):
        pyroda.load(saved)
    with pytest.raises(FileNotFoundError):
        pyroda.load(saved.with_name("absent"))


def test_a_newer_file_says_to_upgrade(saved):
    with safe_open(saved, "pt") as file:
        metadata = file.metadata() | {"version": "3"}
    save_file(load_file(saved), saved.with_name("newer"), metadata)
    with pytest.raises(pyroda.DataError, match=r"version 3.*Upgrade"):
        pyroda.load(saved.with_name("newer"))


def test_a_failed_write_leaves_the_old_file_and_nothing_else(saved, monkeypatch):
    def full_disk(_):
        raise OSError("No space left on device")

    content = saved.read_bytes()
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        pyroda.EnKF(5).run(models.scalar(), models.base_observations()).save(saved)
    assert saved.read_bytes() == content
    assert list(saved.parent.iterdir()) == [saved]


def test_a_version_1_smoother_still_opens_and_resumes():
    """The file holds the base case's first two observations, in 2001 and 2002."""
    old = pyroda.load(DATA / "version-1-smoother.safetensors")
    assert_close(old["x"].mean, [1.0, 1.5])
    assert_close(old["x"].variance, [0.5, 0.625])
    assert old.time.astype("datetime64[Y]").astype(str).tolist() == ["2001", "2002"]
    assert old.sample(2)["x"].shape == (2, 2)
    rest = pyroda.KalmanFilter().resume(old, models.scalar(), torch.tensor([3.0]))
    assert_close(old.log_likelihood + rest.log_likelihood, models.LOG_LIKELIHOOD, atol=1e-6)


def test_a_version_1_particle_filter_still_resumes_with_its_generator():
    """The file holds ``ParticleFilter(4, seed=0)`` on the base case's first two observations."""
    old, engine = (
        pyroda.load(DATA / "version-1-particles.safetensors"),
        pyroda.ParticleFilter(4, seed=0),
    )
    rest = engine.resume(old, models.scalar(), torch.tensor([3.0]))
    whole = engine.run(models.scalar(), models.base_observations())
    assert_close(torch.cat([old["x"].mean, rest["x"].mean]), whole["x"].mean)


def test_a_version_2_smoother_still_opens_and_resumes():
    """The file holds the base case's first two observations, on a Thursday and a Friday."""
    old = pyroda.load(DATA / "version-2-smoother.safetensors")
    assert_close(old["x"].mean, [1.0, 1.5])
    assert str(old._labels.future(1).time[0]).startswith("2024-01-08")
    rest = pyroda.KalmanFilter().resume(old, models.scalar(), torch.tensor([3.0]))
    assert_close(old.log_likelihood + rest.log_likelihood, models.LOG_LIKELIHOOD, atol=1e-6)
