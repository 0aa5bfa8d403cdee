"""Outside simulators, and ``explain``."""

import numpy as np
import pyro
import pytest
import torch
from pyro.distributions import Normal, Poisson

import pyroda
from tests.support.compare import assert_close
from tests.support.models import nile

Y = torch.tensor([0.3, 1.2, -0.4, 2.0, 1.1], dtype=torch.float64)


def scanned(move):
    def model(y, gain=1.5):
        def step(x, row):
            x = pyro.sample("x", Normal(move(x, gain * row[1]), 0.5).to_event(1))
            pyro.sample("y", Normal(x[0], 1.0), obs=row[0])
            return x

        def init():
            return pyro.sample("x", Normal(torch.zeros(2), 1.0).to_event(1))

        return pyroda.scan(step, init, (y, torch.linspace(1, 2, len(y))))

    return model


def in_torch(x, gain):
    return gain * x.sin().flip(-1)


def in_numpy(x, gain):
    assert isinstance(x, np.ndarray)
    x[...] = np.sin(x)  # a simulator may overwrite what it is given
    return gain * x[..., ::-1]


@pytest.mark.parametrize("compile", [False, True])
@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize("engine", [pyroda.EnKF, pyroda.ParticleFilter])
def test_external_equals_the_same_function_in_torch(engine, batched, compile):
    shapes = set()

    def simulator(x, gain):
        shapes.add((x.shape, gain.shape))
        return in_numpy(x, gain)

    model = scanned(pyroda.external(simulator, batched=batched))
    outside = engine(30, seed=1, compile=compile).run(model, Y)
    inside = engine(30, seed=1, compile=False).run(scanned(in_torch), Y)
    assert_close(outside["x"].mean, inside["x"].mean, rtol=1e-9)
    assert shapes == ({((1, 2), ()), ((30, 2), ())} if batched else {((2,), ())})
    drawn = [pyroda.simulate(m, Y, seed=0)["x"] for m in (model, scanned(in_torch))]
    assert_close(*drawn, rtol=1e-12)


def test_a_closure_over_the_loop_counter_keeps_each_value():
    def looped(wrap, sin):
        def model(y):
            x = pyro.sample("x_0", Normal(0.0, 1.0))
            for t in range(1, len(y) + 1):
                mean, shift = wrap(lambda x: (sin(x + t), x * 0.1))(x)  # noqa: B023
                x = pyro.sample(f"x_{t}", Normal(mean + shift, 0.5))
                pyro.sample(f"y_{t}", Normal(x, 1.0), obs=y[t - 1])

        return model

    models = looped(pyroda.external, np.sin), looped(lambda f: f, torch.sin)
    assert_close(*(pyroda.EnKF(20, seed=0).run(m, Y)["x"].mean for m in models), rtol=1e-10)


def test_derivatives_are_refused_rather_than_wrong():
    model = scanned(pyroda.external(in_numpy))
    with pytest.raises(pyroda.ModelError, match=r"'x'.*external.*EnKF"):
        pyroda.KalmanFilter().run(model, Y)
    posterior = pyroda.EnKF(10).run(model, Y, torch.tensor(1.5, requires_grad=True))
    with pytest.raises(pyroda.ModelError, match="'in_numpy'"):
        posterior.log_likelihood.backward()


@pytest.mark.parametrize(
    "simulator, batched, cause",
    [(lambda x, gain: None, False, "array of numbers"), (lambda x, gain: x[0], True, "members")],
)
def test_a_bad_result_is_named(simulator, batched, cause):
    with pytest.raises(pyroda.ModelError, match=cause):
        pyroda.EnKF(10).run(scanned(pyroda.external(simulator, batched=batched)), Y)


def test_explain_a_linear_model():
    explanation = pyroda.explain(nile, Y)
    assert (explanation.states, explanation.observations) == ({"x": ()}, {"y": ()})
    assert explanation.unknown == ("drift", "noise")
    assert explanation.linear_dynamics
    assert explanation.engines["KalmanSmoother"] is None
    assert "drift () unknown" in str(explanation)


def test_explain_agrees_with_what_engines_do():
    def model(counts):
        x = pyro.sample("x_0", Normal(torch.zeros(2), 1.0).to_event(1))
        for t, count in enumerate(counts, 1):
            x = pyro.sample(f"x_{t}", Normal(x.tanh(), 1.0).to_event(1))
            pyro.sample(f"y_{t}", Poisson(x[0].exp()), obs=count)

    counts = torch.tensor([1.0, 0.0, 2.0])
    explanation = pyroda.explain(model, counts)
    assert explanation.states == {"x": (2,)}
    assert not explanation.linear_dynamics
    assert not explanation.gaussian_observations
    assert explanation.engines["ParticleFilter"] is None
    with pytest.raises(pyroda.ModelError, match=explanation.engines["EnKF"]):
        pyroda.EnKF(10).run(model, counts)
