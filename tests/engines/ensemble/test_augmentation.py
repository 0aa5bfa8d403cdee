"""Parameters estimated along with the state by the ensemble filters."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

import pyroda
from tests.support.compare import assert_close
from tests.support.dense import JointGaussian
from tests.support.engines import replicate
from tests.support.linear_examples import normal, standard_start
from tests.support.models import unknown_drift

Y = torch.tensor([1.0, 2.5, torch.nan, 4.0], dtype=torch.float64)
PUSH = torch.tensor([1.0, 0.5, 2.0, -1.0], dtype=torch.float64)


def advance(x, push, y_t, suffix=""):
    x = pyro.sample(f"x{suffix}", dist.Normal(0.8 * x + push, 0.5))
    pyro.sample(f"y{suffix}", dist.Normal(x, 0.7), obs=y_t)
    return x


def gain():
    return pyro.sample("gain", dist.Normal(0.5, 1.0))


def in_step(y):
    own = gain()
    return pyroda.scan(
        lambda x, row: advance(x, own * row[0], row[1]), standard_start("x"), (PUSH, y)
    )


def in_inputs(y):
    return pyroda.scan(lambda x, row: advance(x, *row), standard_start("x"), (gain() * PUSH, y))


def in_loop(y):
    own, x = gain(), standard_start("x_0")()
    for t in range(len(y)):
        x = advance(x, own * PUSH[t], y[t], f"_{t + 1}")


def in_plate(y):
    own = gain()
    with pyro.plate("series", y.shape[1]):
        pyroda.scan(lambda x, row: advance(x, own * row[0], row[1]), standard_start("x"), (PUSH, y))


def exact(y):
    """The joint law of series ``(time, count)`` that share the gain."""
    joint, count = JointGaussian(), y.shape[1]
    own, x = joint.constant(0.5) + joint.noise(1.0), joint.noise(np.ones(count))
    for push in PUSH.tolist():
        x = joint.site("x", 0.8 * x + push * joint.site("gain", own) + joint.noise([0.5] * count))
        joint.observe("y", x + joint.noise([0.7] * count))
    joint.observations["y"] = y.numpy()
    return joint


@pytest.mark.parametrize(
    "kind, model",
    [(pyroda.ETKF, model) for model in (in_step, in_inputs, in_loop, in_plate)]
    + [(kind, in_step) for kind in (pyroda.EnKF, pyroda.EAKF, pyroda.EnKS)],
)
def test_a_linear_parameter_gets_its_exact_posterior(kind, model):
    y = torch.stack([Y, Y.flip(0)], 1) if model is in_plate else Y
    joint = exact(y.reshape(4, -1))
    runs = replicate(lambda seed: kind(2000, augment=True, seed=seed, compile=False), model, y)
    runs.check(lambda posterior: posterior.log_likelihood, joint.log_likelihood())
    runs.check(lambda posterior: posterior.parameters["gain"], joint.filtered("gain")[0][-1, 0])
    for name in ("x", "gain"):
        means, covariances = joint.smoothed(name) if kind is pyroda.EnKS else joint.filtered(name)
        runs.check(lambda posterior, name=name: posterior[name].mean.reshape(4, -1), means)
        runs.check(lambda posterior, name=name: posterior[name].covariance_matrix, covariances)


def test_as_a_handler_it_integrates_out_the_named_parameters_only():
    def model(y):
        return in_step(y - pyro.sample("bias", dist.Normal(0.0, 1.0)))

    engine = pyroda.ETKF(30, augment=["gain"], seed=0)
    trace = pyro.poutine.trace(engine(model)).get_trace(Y)
    assert set(trace.stochastic_nodes) == {"bias"}
    expected = engine.run(in_step, Y - trace.nodes["bias"]["value"]).log_likelihood
    assert_close(trace.nodes["log_likelihood"]["fn"].log_factor, expected)


@pytest.mark.parametrize("kind", [pyroda.EnKF, pyroda.ETKF, pyroda.EAKF, pyroda.EnKS])
@pytest.mark.parametrize(
    "prior, truth",
    [
        (lambda: dist.LogNormal(torch.zeros(3), 1.0).to_event(1), [0.05, 1.0, 3.0]),
        (lambda: dist.Uniform(-torch.ones(3), 2.0).to_event(1), [-0.9, 0.0, 1.9]),
        (lambda: dist.Dirichlet(torch.ones(3)), [0.05, 0.15, 0.8]),
    ],
    ids=["positive", "bounded", "simplex"],
)
def test_members_keep_to_the_support(prior, truth, kind):
    def model(y):
        level = pyro.sample("level", prior())

        def step(x, y_t):
            x = pyro.sample("x", normal(0.2 * x + level, 0.1))
            pyro.sample("y", normal(x, 0.3), obs=y_t)
            return x

        return pyroda.scan(step, standard_start("x", 3), y)

    y = (torch.tensor(truth) / 0.8).expand(25, 3)
    posterior = kind(60, augment=True, inflation=1.05, seed=0, compile=False).run(model, y)
    level = posterior["level"]
    assert prior().support.check(level.members).all()
    assert (level.stddev[-1] < prior().stddev / 3).all()
    assert (
        (posterior.parameters["level"] - torch.tensor(truth)).abs() < 4 * level.stddev[-1]
    ).all()


@pytest.mark.parametrize("kind", [pyroda.LETKF, pyroda.EAKF, pyroda.EnKF])
def test_localization_leaves_a_parameter_near_every_observation(kind):
    def model(y):
        return pyroda.systems.lorenz96(12, forcing=pyro.sample("forcing", dist.Normal(6.0, 2.0)))(y)

    y = pyroda.simulate(pyroda.systems.lorenz96(12), torch.zeros(40, 12), seed=0)["y"]
    near = pyroda.Localization(2, torch.arange(12), torch.arange(12), period=12)
    engine = kind(20, localization=near, augment=True, inflation=1.02, seed=0, compile=False)
    forcing = engine.run(model, y)["forcing"]
    assert abs(forcing.mean[-1] - 8) < 4 * forcing.stddev[-1] < 1


@pytest.mark.parametrize(
    "model, augment, message",
    [(unknown_drift, True, "'drift' affects no mean"), (in_step, ["gain", "gian"], "gian")],
)
def test_what_cannot_be_learned_is_refused(model, augment, message):
    with pytest.raises(pyroda.ModelError, match=message):
        pyroda.ETKF(10, augment=augment).run(model, Y)


@pytest.mark.parametrize("kind", [pyroda.LETKF, pyroda.EAKF, pyroda.EnKF])
def test_far_apart_observations_of_a_parameter_are_not_counted_twice(kind):
    def model(y):
        level = gain()

        def step(x, y_t):
            x = pyro.sample("x", normal(0.1 * x + level, 0.1))
            pyro.sample("y", normal(x, 1.0), obs=y_t)
            return x

        return pyroda.scan(step, standard_start("x", 30), y)

    apart = pyroda.Localization(0.4, torch.arange(30), torch.arange(30))
    local, whole = (
        kind(10, localization=localization, augment=True, seed=0).run(
            model, torch.full((1, 30), 2.0)
        )
        for localization in (apart, None)
    )
    assert_close(local["gain"].members, whole["gain"].members)
