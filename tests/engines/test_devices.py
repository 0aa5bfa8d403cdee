"""Every engine on an accelerator: with fake CUDA tensors here, and real ones where there are any.

A fake tensor has no values, so looking at one raises, as does mixing it with a CPU tensor.
"""

from functools import partial

import pyro
import pytest
import torch
from pyro.distributions import Bernoulli, LogNormal, MultivariateNormal, Normal, Poisson
from torch.overrides import TorchFunctionMode

import pyroda
from pyroda import devices
from pyroda.engines.objective.path import PathTarget
from pyroda.engines.objective.path_model import PathModel
from pyroda.engines.runtime import driver
from pyroda.engines.runtime.job import Job
from pyroda.ops import linalg
from tests.support.compare import assert_close
from tests.support.fake import fake_tensors

PLACES = torch.arange(3.0, dtype=torch.float64)
NEAR = pyroda.Localization(1.0, PLACES, PLACES, period=3)
FILTERS = {
    "kalman": pyroda.KalmanFilter,
    "smoother": pyroda.KalmanSmoother,
    "extended": pyroda.ExtendedKalmanFilter,
    "extended-smoother": pyroda.ExtendedKalmanSmoother,
    "unscented": pyroda.UnscentedKalmanFilter,
    "3d-var": partial(pyroda.ThreeDVar, [[1.0, 0.5, 0.0], [0.5, 1.0, 0.0], [0.0, 0.0, 1.0]]),
    "synchronization": pyroda.SynchronizationFilter,
    "enkf": partial(pyroda.EnKF, 5, additive_inflation=0.1, relaxation=0.5, seed=0),
    "local-enkf": partial(pyroda.EnKF, 5, localization=NEAR, seed=0),
    "etkf": partial(pyroda.ETKF, 5, rotate=True, inflation="adaptive", seed=0),
    "small-etkf": partial(pyroda.ETKF, 2, seed=0),
    "eakf": partial(pyroda.EAKF, 5, seed=0),
    "local-eakf": partial(pyroda.EAKF, 5, localization=NEAR, seed=0),
    "letkf": partial(pyroda.LETKF, 5, localization=NEAR, seed=0),
    "enks": partial(pyroda.EnKS, 5, seed=0),
    "particle": partial(pyroda.ParticleFilter, 9, regularization=0.5, seed=0),
    "residual": partial(
        pyroda.ParticleFilter, 9, resampling="residual", proposal="optimal", seed=0
    ),
    "particle-smoother": partial(pyroda.ParticleSmoother, 9, seed=0),
}
each_filter = pytest.mark.parametrize("make", FILTERS.values(), ids=FILTERS)


def device_for(make):
    differentiates = ("extended", "extended-smoother", "3d-var", "synchronization", "residual")
    return "meta" if any(FILTERS[name] is make for name in differentiates) else "cuda"


def scanned(y):
    """Its constants are made on the CPU, as users write them."""

    def step(x, y_t):
        x = pyro.sample("x", MultivariateNormal(0.5 * x.roll(1), torch.eye(3) + 0.1))
        pyro.sample("y", Normal(x, 0.5).to_event(1), obs=y_t)
        return x

    pyroda.scan(step, lambda: pyro.sample("x", Normal(torch.zeros(3), 1.0).to_event(1)), y)


def looped_series(y):
    with pyro.plate("series", 2):
        x = pyro.sample("x_0", Normal(y.new_zeros(3), 1.0).to_event(1))
        for t, y_t in enumerate(y, 1):
            x = pyro.sample(f"x_{t}", Normal(x * t, 1.0).to_event(1))
            if t != 2:
                pyro.sample(f"y_{t}", Normal(x, 0.5).to_event(1), obs=y_t)


@each_filter
@pytest.mark.parametrize("model, shape", [(scanned, (4, 3)), (looped_series, (4, 2, 3))])
def test_results_stay_on_the_device_of_the_data(make, model, shape):
    with fake_tensors():
        device = device_for(make)
        posterior = make().run(model, torch.randn(shape, device=device, dtype=torch.float32))
        x = posterior["x"]
        assert (x.mean.device.type, x.mean.dtype, x.mean.shape) == (device, torch.float32, shape)
        if isinstance(make(), pyro.poutine.messenger.Messenger):
            results = [posterior.log_likelihood, posterior.predicted["y"].variance]
            results += [x.quantile(0.3), x.covariance_matrix]
            assert {result.device.type for result in results} == {device}


@each_filter
def test_the_time_loop_never_waits_for_the_device(make, monkeypatch):
    """Every look at a value asks ``has_values`` first, so the looks must not grow with time."""
    monkeypatch.setattr(driver, "_BLOCK_STEPS", 1)
    looks, is_fake = [], devices._private.is_fake
    monkeypatch.setattr(devices._private, "is_fake", lambda t: looks.append(1) or is_fake(t))
    counts = []
    for length in (3, 3, 6):
        looks.clear()
        with fake_tensors():
            make().run(scanned, torch.randn(length, 3, device=device_for(make)))
        counts.append(len(looks))
    assert counts[1] == counts[2] > 0


def counts(y):
    rate = pyro.sample("rate", LogNormal(0.0, 1.0))

    def step(x, y_t):
        x = pyro.sample("x", Normal(x, 1.0))
        pyro.sample("y", Poisson(rate * x.exp()), obs=y_t)
        return x

    pyroda.scan(step, lambda: pyro.sample("x", Normal(0.0, 1.0)), y)


def test_discrete_sites_under_the_particle_filter():
    def model(y):
        def step(z, y_t):
            z = pyro.sample("z", Bernoulli(0.2 + 0.6 * z))
            pyro.sample("y", Poisson(1 + z), obs=y_t)
            return z

        pyroda.scan(step, lambda: y.new_ones(()), y)

    with fake_tensors():
        assert pyroda.ParticleFilter(5).run(model, torch.ones(3, device="cuda"))["z"].mean.is_cuda


@pytest.mark.parametrize("form", ["centered", "noise", "path", "prior"])
def test_the_path_density_of_the_samplers_and_optimisers(form):
    with fake_tensors():
        y = torch.ones(4, device="cuda")
        target = PathTarget(PathModel(pyroda.MAP(), Job(counts, (y,))).space, form, "auto")
        total, values = target.evaluate(torch.zeros(2, target.size, device="cuda"))
        assert total.is_cuda
        assert values["states"].is_cuda


@pytest.mark.parametrize("scale", [0.0, 1e-3, 1.0, 1e8])
def test_the_accelerators_inverse_root_gives_the_same_numbers(scale):
    half = torch.randn(4, 6, 3, requires_grad=True)
    results = []
    for function in (linalg.inverse_root, linalg.inverse_root_by_iteration):
        root = function(scale * half @ half.mT)
        results.append(
            (root, torch.autograd.grad((root * torch.arange(6)).square().sum(), half)[0])
        )
    for first, second in zip(*results, strict=True):
        assert_close(first, second, atol=1e-13 * (1 + scale) * 100)


class WithoutFloat64(TorchFunctionMode):
    """Makes the meta device refuse float64, as Apple's MPS does."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if isinstance(result, torch.Tensor) and result.is_meta and result.dtype == torch.float64:
            raise TypeError("The framework doesn't support float64.")
        return result


@pytest.mark.parametrize(
    "call",
    [
        pyroda.KalmanFilter().run,
        pyroda.EnKF(5).run,
        pyroda.MAP().run,
        lambda model, y: pyroda.ParticleFilter(5)(model)(y),
    ],
    ids=["kalman", "enkf", "map", "handler"],
)
def test_a_device_without_float64_is_refused_with_advice(call):
    torch.set_default_dtype(torch.float32)
    y = torch.ones(4, 3, device="meta")
    with WithoutFloat64(), pytest.raises(pyroda.DataError, match=r"'meta'.*no float64.*y\.cpu"):
        call(scanned, y)


def test_the_cpu_serves_beside_a_device_without_float64():
    y = torch.ones(4, 3, dtype=torch.float32)
    with WithoutFloat64():
        beside = pyroda.EnKF(5, seed=0).run(scanned, y)["x"].mean
    assert_close(beside, pyroda.EnKF(5, seed=0).run(scanned, y)["x"].mean)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.filterwarnings("error::pyroda.PyrodaWarning")
@pytest.mark.parametrize("name", ["extended", "enkf", "etkf", "particle"])
def test_cuda_graphs_on_a_real_gpu(name):
    y, results = torch.randn(21, 3, device="cuda", requires_grad=True), []
    for compile in (False, True, True):
        total = FILTERS[name](compile=compile).run(scanned, y).log_likelihood
        results.append(torch.cat([total.reshape(1), torch.autograd.grad(total, y)[0].flatten()]))
    assert_close(results[1], results[0], rtol=1e-7)
    assert_close(results[2], results[0], rtol=1e-7)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@each_filter
def test_on_a_real_gpu(make):
    y = torch.randn(20, 3)
    on_gpu, on_cpu = make().run(scanned, y.cuda())["x"].mean, make().run(scanned, y)["x"].mean
    assert on_gpu.is_cuda
    assert torch.equal(on_gpu, make().run(scanned, y.cuda())["x"].mean)
    if getattr(make(), "seed", None) is None:  # the two devices draw different numbers
        assert_close(on_gpu.cpu(), on_cpu, rtol=1e-7)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
@pytest.mark.filterwarnings("ignore::pyroda.PyrodaWarning")
@pytest.mark.parametrize("kernel", [pyroda.PCN, pyroda.RandomWalk, pyro.infer.NUTS])
def test_whole_paths_on_a_real_gpu(kernel):
    y = torch.tensor([1.0, 0.0, 3.0])
    drawn = pyroda.MCMCSmoother(kernel, num_samples=10, seed=0).run(counts, y.cuda())
    assert drawn["x"].mean.is_cuda
    modes = [pyroda.MAP().run(counts, data)["x"].mean for data in (y.cuda(), y)]
    assert_close(modes[0].cpu(), modes[1], atol=1e-5)
