"""Filters inside training loops: long sequences, minibatches and changing parameters."""

from functools import partial

import pyro
import pytest
import torch
from pyro.distributions import Normal
from pyro.nn import PyroModule, PyroParam
from torch.utils.data import DataLoader

import pyroda
from pyroda.compiler import loop
from tests.support import models
from tests.support.compare import assert_close, assert_mean_close

PLACES = [0.0, 1.0]
MOVING = pyroda.Localization(0.8, PLACES, torch.tensor(PLACES) + torch.linspace(0, 1, 9)[:, None])
ENGINES = {
    "extended": pyroda.ExtendedKalmanFilter,
    "unscented": pyroda.UnscentedKalmanFilter,
    "enkf": partial(pyroda.EnKF, 6, seed=0),
    "etkf": partial(pyroda.ETKF, 6, rotate=True, seed=0),
    "eakf": partial(pyroda.EAKF, 6, seed=0),
    "letkf": partial(pyroda.LETKF, 6, localization=MOVING, seed=0),
    "enks": partial(pyroda.EnKS, 6, lag=2, seed=0),
    "particle": partial(pyroda.ParticleFilter, 30, seed=0),
}
each_engine = pytest.mark.parametrize("make", ENGINES.values(), ids=ENGINES)


class Model(PyroModule):
    """Holds one of each kind of parameter."""

    def __init__(self):
        super().__init__()
        self.layer = torch.nn.Linear(2, 2)
        self.scale = PyroParam(torch.tensor(0.7), pyro.distributions.constraints.positive)

    def forward(self, y):
        noise = pyro.param("noise", torch.tensor(0.9))
        x = pyro.sample("x_0", Normal(torch.zeros(2), self.scale).to_event(1))
        for t, y_t in enumerate(y, 1):
            mean = self.layer(x).tanh() if t % 4 else -x
            x = pyro.sample(f"x_{t}", Normal(mean, self.scale).to_event(1))
            pyro.sample(f"y_{t}", Normal(x, noise).to_event(1), obs=y_t)


def observations():
    y = torch.randn(9, 2)
    y[2], y[5, 0] = torch.nan, torch.nan
    return y


def loss_of(engine, model, y):
    posterior = engine.run(model, y)
    return posterior.log_likelihood + (posterior["x"].mean * posterior["x"].variance).sum()


def leaves_of(model):
    return [*model.parameters(), pyro.param("noise").unconstrained()]


@pytest.mark.parametrize("name", [name for name in ENGINES if name != "particle"])
def test_every_kind_of_parameter_matches_finite_differences(name):
    engine, model, y = ENGINES[name](compile=False), Model(), observations()
    loss = loss_of(engine, model, y)
    leaves = leaves_of(model)
    for leaf, gradient in zip(leaves, torch.autograd.grad(loss, leaves), strict=True):
        sides = []
        for shift in (1e-6, -2e-6):
            leaf.data.view(-1)[0] += shift
            with torch.no_grad():
                sides.append(loss_of(engine, model, y))
        leaf.data.view(-1)[0] += 1e-6
        assert_close(gradient.view(-1)[0], (sides[0] - sides[1]) / 2e-6, rtol=1e-6, atol=1e-7)


@each_engine
@pytest.mark.parametrize("checkpoint", [True, 2])
def test_checkpoints_leave_values_and_gradients_alone(make, checkpoint):
    model, y = Model(), observations().requires_grad_()
    losses = [loss_of(make(checkpoint=c, compile=False), model, y) for c in (False, checkpoint)]
    assert_close(*losses, rtol=1e-12)
    gradients = [torch.autograd.grad(loss, [y, *leaves_of(model)]) for loss in losses]
    for plain, checkpointed in zip(*gradients, strict=True):
        assert_close(checkpointed, plain, rtol=1e-9)


def test_checkpoints_keep_about_the_root_of_the_number_of_ensembles():
    def saved(length, checkpoint):
        sizes, drift = [], torch.tensor(1.0, requires_grad=True)
        engine = pyroda.EnKF(500, checkpoint=checkpoint, compile=False)
        with torch.autograd.graph.saved_tensors_hooks(
            lambda t: sizes.append(t.numel()) or t, lambda t: t
        ):
            engine(models.scalar(drift=drift))(torch.zeros(length))
        return sum(sizes)

    with pyro.poutine.trace():
        short = saved(30, True)
    with pyro.poutine.trace():
        assert saved(300, True) < 4 * short
    with pyro.poutine.trace():
        assert saved(30, False) > 10 * short


@pytest.mark.parametrize("checkpoint", [False, True])
def test_truncation_cuts_the_gradient_and_not_the_filter(checkpoint):
    y = torch.randn(7, requires_grad=True)
    whole = pyroda.ExtendedKalmanFilter().run(models.scalar(), y)["x"].mean
    engine = pyroda.ExtendedKalmanFilter(truncate=3, checkpoint=checkpoint)
    cut = engine.run(models.scalar(), y)["x"].mean
    assert_close(cut, whole)
    expected = torch.autograd.grad(whole[5], y)[0] * (torch.arange(7) >= 3)
    assert_close(torch.autograd.grad(cut[5], y)[0], expected)


@each_engine
@pytest.mark.parametrize("checkpoint", [False, True])
def test_second_derivatives_are_right_or_raise(make, checkpoint):
    y, engine = observations(), make(checkpoint=checkpoint, compile=False)

    def slope(scale, create_graph=False):
        def model(y):
            def step(x, y_t):
                x = pyro.sample("x", Normal(x.sin(), scale).to_event(1))
                pyro.sample("y", Normal(x, 1.0).to_event(1), obs=y_t)
                return x

            pyroda.scan(step, lambda: torch.ones(2), y)

        return torch.autograd.grad(
            engine.run(model, y).log_likelihood, scale, create_graph=create_graph
        )[0]

    scale = torch.tensor(0.7, requires_grad=True)
    if checkpoint or type(engine) not in (pyroda.EnKF, pyroda.EAKF):
        with pytest.raises(RuntimeError, match="first derivatives only"):
            slope(scale, create_graph=True)
        return
    (curvature,) = torch.autograd.grad(slope(scale, create_graph=True), scale)
    assert_close(curvature, (slope(scale + 1e-5) - slope(scale - 1e-5)) / 2e-5, rtol=1e-6)


@pytest.mark.parametrize("proposal", ["bootstrap", "optimal"])
def test_the_particle_score_is_consistent(proposal):
    y, values = torch.tensor([1.0, 3.0, torch.nan, 0.0, 2.0]), torch.tensor([0.8, 1.2, 0.7])
    values.requires_grad_()

    def score(engine):
        model = models.scalar(factor=values[0], drift=values[1], noise=values[2])
        return torch.autograd.grad(engine.run(model, y).log_likelihood, values)[0].numpy()

    make = partial(pyroda.ParticleFilter, 4000, proposal=proposal, ess_threshold=1.0, compile=False)
    assert_mean_close([score(make(seed=seed)) for seed in range(20)], score(pyroda.KalmanFilter()))


def test_minibatches_neither_recompile_nor_go_stale(monkeypatch):
    layer, drafts, draft = torch.nn.Linear(2, 2), [], loop.Draft
    monkeypatch.setattr(loop, "Draft", lambda *args: drafts.append(1) or draft(*args))

    def model(y):
        def step(x, y_t):
            x = pyro.sample("x", Normal(layer(x).tanh(), 0.5).to_event(1))
            pyro.sample("y", Normal(x, 1.0).to_event(1), obs=y_t)
            return x

        with pyro.plate("series", y.shape[1]):
            pyroda.scan(step, lambda: pyro.sample("x", Normal(torch.zeros(2), 1.0).to_event(1)), y)

    optimizer, counts = torch.optim.SGD(layer.parameters(), lr=0.05), []
    for batch in DataLoader(torch.randn(15, 6, 2), batch_size=3, shuffle=True):
        gradients = []
        for compile in (False, True):
            optimizer.zero_grad()
            posterior = pyroda.EnKF(8, seed=0, compile=compile).run(model, batch.transpose(0, 1))
            (-posterior.log_likelihood.sum()).backward()
            gradients.append(layer.weight.grad.clone())
        assert_close(*gradients, rtol=1e-9)
        optimizer.step()
        counts.append(len(drafts))
    assert counts[0] == counts[-1] > 0
