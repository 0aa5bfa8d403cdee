"""Checks of data-parallel gradients against those of one process, and of the sharded LETKF."""

from functools import partial

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.nn import PyroModule, PyroParam
from torch.distributed import get_rank, get_world_size
from torch.nn.parallel import DistributedDataParallel

import pyroda
from pyroda.distributed import average_gradients
from tests.distributed import filters
from tests.distributed.report import run_checks

POSITIVE = dist.constraints.positive
same = partial(torch.testing.assert_close, rtol=1e-10, atol=1e-12)


def log_likelihood(engine, move, scale, y):
    def model(y):
        def step(x, y_t):
            x = pyro.sample("x", dist.Normal(move(x), scale()).to_event(1))
            pyro.sample("y", dist.Normal(x, 0.5).to_event(1), obs=y_t)
            return x

        start = dist.Normal(y.new_zeros(2), 1.0).to_event(1)
        return pyroda.scan(step, lambda: pyro.sample("x", start), y)

    return engine.run(model, y).log_likelihood


class Plain(torch.nn.Module):
    def __init__(self, engine):
        super().__init__()
        self.engine, self.move = engine, torch.nn.Linear(2, 2)
        self.log_scale = torch.nn.Parameter(torch.zeros(()))

    def forward(self, y):
        return log_likelihood(self.engine, self.move, self.log_scale.exp, y)


class Constrained(PyroModule):
    def __init__(self, engine):
        super().__init__()
        self.engine, self.move = engine, PyroModule[torch.nn.Linear](2, 2)
        self.scale = PyroParam(torch.tensor(0.7), POSITIVE)

    def forward(self, y):
        return log_likelihood(self.engine, self.move, lambda: self.scale, y)


def all_series(device):
    return filters.observations(5, get_world_size(), 2).to(device).unbind(1)


def module_gradients(engine, kind, local, device):
    series = all_series(device)
    with pyro.settings.context(module_local_params=local):
        torch.manual_seed(get_rank())  # the wrapper copies rank 0's parameters to all
        module = kind(engine).to(device)
        parallel, parameters = DistributedDataParallel(module), list(module.parameters())
        optimizer = torch.optim.SGD(parameters, 0.01, maximize=True)
        for _ in range(2):
            mean = sum(map(module, series)) / len(series)
            expected = torch.autograd.grad(mean, parameters)
            optimizer.zero_grad()
            parallel(series[get_rank()]).backward()
            same([parameter.grad for parameter in parameters], list(expected))
            optimizer.step()


def store_gradients(engine, device):
    series = all_series(device)
    gain = pyro.param("gain", series[0].new_tensor(0.8))
    pyro.param("scale", series[0].new_tensor(0.7), POSITIVE)
    extra, unused = (pyro.param(name, gain.detach().clone()) for name in ("extra", "unused"))
    parameters = [gain, pyro.param("scale").unconstrained()]
    score = partial(log_likelihood, engine, lambda x: gain * x, lambda: pyro.param("scale"))
    expected = torch.autograd.grad(sum(map(score, series)) / len(series), parameters)
    (score(series[get_rank()]) + (extra if get_rank() else 0)).backward()
    average_gradients()
    same([parameter.grad for parameter in parameters], list(expected))
    same(float(extra.grad), 1 - 1 / len(series))
    assert unused.grad is None


def unequal_parameters(device):
    with pytest.raises(ValueError, match="param store is empty"):
        average_gradients()
    pyro.param("gain", torch.tensor(float(get_rank()), device=device))
    with pytest.raises(pyroda.DataError, match=r"differ in pyro\.param 'gain'"):
        average_gradients()


CHECKS = {"unequal parameters": unequal_parameters}
for each in (
    pyroda.KalmanFilter(compile=False),
    pyroda.EnKF(6, seed=0, compile=False),
    pyroda.ETKF(6, seed=0, compile=False),
):
    title = type(each).__name__
    CHECKS[f"{title} Module"] = partial(module_gradients, each, Plain, False)
    CHECKS[f"{title} PyroModule"] = partial(module_gradients, each, Constrained, False)
    CHECKS[f"{title} module-local"] = partial(module_gradients, each, Constrained, True)
    CHECKS[f"{title} pyro.param"] = partial(store_gradients, each)
CHECKS |= {name: check for name, check in filters.CHECKS.items() if name.startswith("letkf")}

if __name__ == "__main__":
    run_checks(CHECKS)
