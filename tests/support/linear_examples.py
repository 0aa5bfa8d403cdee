"""Random linear Gaussian models, one per way of writing one, each also written for the oracle."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from torch import tensor

import pyroda
from tests.support.dense import JointGaussian, scalar_joint
from tests.support.models import scalar

NUM_STEPS = 6


@dataclass(frozen=True)
class Example:
    model: Callable
    inputs: object
    joint: JointGaussian
    shapes: dict  # the shape of each site that a step reports


def random_matrix(generator, *shape):
    return generator.normal(size=shape) * 0.8 / np.sqrt(shape[-1])


def random_root(generator, size):
    below = np.tril(0.4 * generator.normal(size=(size, size)), -1)
    return below + np.diag(generator.uniform(0.7, 1.3, size))


def normal(loc, scale):
    return dist.Normal(loc, scale).to_event()


def standard_start(name, *shape):
    return lambda: pyro.sample(name, normal(torch.zeros(shape), 1.0))


def scan_of(step, init):
    return lambda inputs: pyroda.scan(step, init, inputs)


def scalar_state(generator):
    factor, drift, noise, mean, scale = generator.uniform(0.5, 1.2, 5).tolist()
    settings = {"factor": factor, "drift": drift, "noise": noise, "prior": (mean, scale)}
    joint = scalar_joint(np.zeros(NUM_STEPS), **settings)
    joint.draw_observations(generator)
    return Example(scalar(**settings), tensor(joint.observations["y"][:, 0]), joint, {"x": ()})


def full_covariances(generator):
    """Offsets, random sizes, and each of MultivariateNormal's three parameterisations."""
    size, num_sensors = generator.integers(1, 5, 2).tolist()
    transition = random_matrix(generator, size, size)
    sensors = random_matrix(generator, num_sensors, size)
    start, push, bias = (generator.normal(size=n) for n in (size, size, num_sensors))
    prior, process, noise = (random_root(generator, n) for n in (size, size, num_sensors))
    precision = np.linalg.inv(noise @ noise.T)

    def init():
        return pyro.sample("x", dist.MultivariateNormal(tensor(start), scale_tril=tensor(prior)))

    def step(x, y_t):
        loc = tensor(transition) @ x + tensor(push)
        x = pyro.sample("x", dist.MultivariateNormal(loc, tensor(process @ process.T)))
        loc = tensor(sensors) @ x + tensor(bias)
        pyro.sample("y", dist.MultivariateNormal(loc, precision_matrix=tensor(precision)), obs=y_t)
        return x

    joint = JointGaussian()
    x = joint.initial["x"] = joint.constant(start) + joint.noise(prior)
    for _ in range(NUM_STEPS):
        x = joint.site("x", transition @ x + joint.constant(push) + joint.noise(process))
        joint.observe("y", sensors @ x + joint.constant(bias) + joint.noise(noise))
    joint.draw_observations(generator)
    return Example(scan_of(step, init), tensor(joint.observations["y"]), joint, {"x": (size,)})


def tuple_state(generator):
    """Two latent and two observed sites, a derived site, and tuple inputs."""
    damping, drift, noise = generator.uniform(0.5, 1.0, 3).tolist()

    def init():
        return standard_start("level")(), standard_start("slope")()

    def step(state, row):
        level, slope = state
        slope = pyro.sample("slope", dist.Normal(damping * slope, 0.3))
        level = pyro.sample("level", dist.Normal(level + slope, drift))
        outlook = pyro.deterministic("outlook", level + 2 * slope - 1)
        pyro.sample("near", dist.Normal(level, noise), obs=row[0])
        pyro.sample("far", dist.Normal(outlook, 2.0), obs=row[1])
        return level, slope

    joint = JointGaussian()
    level = joint.initial["level"] = joint.noise(1.0)
    slope = joint.initial["slope"] = joint.noise(1.0)
    for _ in range(NUM_STEPS):
        slope = joint.site("slope", damping * slope + joint.noise(0.3))
        level = joint.site("level", level + slope + joint.noise(drift))
        outlook = joint.site("outlook", level + 2 * slope - joint.constant(1.0))
        joint.observe("near", level + joint.noise(noise))
        joint.observe("far", outlook + joint.noise(2.0))
    joint.draw_observations(generator)
    inputs = tuple(tensor(joint.observations[name][:, 0]) for name in ("near", "far"))
    return Example(scan_of(step, init), inputs, joint, {"level": (), "slope": (), "outlook": ()})


def dict_state(generator):
    """Parts of different shapes; ``total`` is no site, so it takes the name of its key."""
    transition = random_matrix(generator, 2, 2)

    def init():
        return {"flow": standard_start("flow", 2)(), "total": torch.zeros(())}

    def step(state, y_t):
        flow = pyro.sample("flow", normal(tensor(transition) @ state["flow"], 0.6))
        total = 0.5 * state["total"] + flow.sum()
        pyro.sample("y", dist.Normal(total, 1.0), obs=y_t)
        return {"flow": flow, "total": total}

    joint = JointGaussian()
    flow = joint.initial["flow"] = joint.noise(np.ones(2))
    total = joint.constant(0.0)
    for _ in range(NUM_STEPS):
        flow = joint.site("flow", transition @ flow + joint.noise(np.full(2, 0.6)))
        total = joint.site("total", 0.5 * total + flow.sum(0, keepdims=True))
        joint.observe("y", total + joint.noise(1.0))
    joint.draw_observations(generator)
    y = tensor(joint.observations["y"][:, 0])
    return Example(scan_of(step, init), y, joint, {"flow": (2,), "total": ()})


def matrix_state(generator):
    mixing, scales = random_matrix(generator, 2, 2), generator.uniform(0.4, 1.0, (2, 3))

    def step(x, y_t):
        x = pyro.sample("x", normal(tensor(mixing) @ x.roll(1, -1), tensor(scales)))
        pyro.sample("y", normal(x[:, :2], 1.5), obs=y_t)
        return x

    joint = JointGaussian()
    transition = np.kron(mixing, np.roll(np.eye(3), 1, axis=0))
    x = joint.initial["x"] = joint.noise(np.ones(6))
    for _ in range(NUM_STEPS):
        x = joint.site("x", transition @ x + joint.noise(scales.ravel()))
        joint.observe("y", x[[0, 1, 3, 4]] + joint.noise(np.full(4, 1.5)))
    joint.draw_observations(generator)
    y = tensor(joint.observations["y"]).reshape(NUM_STEPS, 2, 2)
    return Example(scan_of(step, standard_start("x", 2, 3)), y, joint, {"x": (2, 3)})


def noise_free_dynamics(generator):
    """The transition is singular, so the forecast covariance is too."""
    transition = random_matrix(generator, 3, 2) @ random_matrix(generator, 2, 3)
    sensors = random_matrix(generator, 2, 3)

    def step(x, y_t):
        x = pyro.deterministic("x", tensor(transition) @ x)
        pyro.sample("y", normal(tensor(sensors) @ x, 1.0), obs=y_t)
        return x

    joint = JointGaussian()
    x = joint.initial["x"] = joint.noise(np.ones(3))
    for _ in range(NUM_STEPS):
        x = joint.site("x", transition @ x)
        joint.observe("y", sensors @ x + joint.noise(np.ones(2)))
    joint.draw_observations(generator)
    y = tensor(joint.observations["y"])
    return Example(scan_of(step, standard_start("x", 3)), y, joint, {"x": (3,)})


def partly_noisy_dynamics(generator):
    """Noise in one direction, and a state filled in element by element."""
    first, second = generator.uniform(-0.6, 0.6, 2).tolist()

    def step(x, y_t):
        kick = pyro.sample("kick", dist.Normal(0.1, 0.8))
        moved = torch.zeros(3)
        moved[0] = first * x[0] + second * x[2] + kick
        moved[1:] = x[:2]
        x = pyro.deterministic("x", moved)
        pyro.sample("y", dist.Normal(x[1], 0.9), obs=y_t)
        return x

    joint = JointGaussian()
    x = joint.initial["x"] = joint.noise(np.ones(3))
    for _ in range(NUM_STEPS):
        kick = joint.site("kick", joint.constant(0.1) + joint.noise(0.8))
        x = joint.site("x", np.vstack([first * x[0] + second * x[2] + kick, x[:2]]))
        joint.observe("y", x[[1]] + joint.noise(0.9))
    joint.draw_observations(generator)
    y = tensor(joint.observations["y"][:, 0])
    return Example(scan_of(step, standard_start("x", 3)), y, joint, {"x": (3,), "kick": ()})


def time_varying(generator):
    """Every matrix, offset and scale comes from dict inputs."""
    rows = {
        "transition": random_matrix(generator, NUM_STEPS, 3, 3),
        "sensors": random_matrix(generator, NUM_STEPS, 2, 3),
        "push": generator.normal(size=(NUM_STEPS, 3)),
        "duration": generator.uniform(0.2, 2.0, NUM_STEPS),
        "noise": generator.uniform(0.8, 1.5, (NUM_STEPS, 2)),
    }

    def step(x, row):
        x = pyro.sample("x", normal(row["transition"] @ x + row["push"], row["duration"].sqrt()))
        pyro.sample("y", normal(row["sensors"] @ x, row["noise"]), obs=row["y"])
        return x

    joint = JointGaussian()
    x = joint.initial["x"] = joint.noise(np.ones(3))
    for transition, sensors, push, duration, noise in zip(*rows.values(), strict=True):
        process = joint.noise(np.full(3, np.sqrt(duration)))
        x = joint.site("x", transition @ x + joint.constant(push) + process)
        joint.observe("y", sensors @ x + joint.noise(noise))
    joint.draw_observations(generator)
    inputs = {name: tensor(value) for name, value in (rows | joint.observations).items()}
    return Example(scan_of(step, standard_start("x", 3)), inputs, joint, {"x": (3,)})


def correlated_noise(generator):
    """One shock moves both state and observation. The state is no site, so it takes init's name."""
    transition, loading, leak = (random_matrix(generator, 2, 2) for _ in range(3))

    def step(previous, y_t):
        shock = pyro.sample("shock", normal(torch.zeros(2), 1.0))
        x = tensor(transition) @ previous + tensor(loading) @ shock
        pyro.sample("y", normal(x - 0.5 * previous + tensor(leak) @ shock, 1.0), obs=y_t)
        return x

    joint = JointGaussian()
    x = joint.initial["x"] = joint.noise(np.ones(2))
    for _ in range(NUM_STEPS):
        previous, shock = x, joint.site("shock", joint.noise(np.ones(2)))
        x = joint.site("x", transition @ previous + loading @ shock)
        joint.observe("y", x - 0.5 * previous + leak @ shock + joint.noise(np.ones(2)))
    joint.draw_observations(generator)
    y = tensor(joint.observations["y"])
    return Example(scan_of(step, standard_start("x", 2)), y, joint, {"x": (2,), "shock": (2,)})


def observed_start(generator):
    transition = random_matrix(generator, 2, 2)

    def read(x, y_t):
        pyro.sample("y", normal(x, 1.2), obs=y_t)
        return x

    def step(x, y_t):
        return read(pyro.sample("x", normal(tensor(transition) @ x, 0.7)), y_t)

    def model(y):
        return pyroda.scan(step, lambda: read(standard_start("x", 2)(), y[0]), y[1:])

    joint = JointGaussian()
    x = joint.initial["x"] = joint.noise(np.ones(2))
    for row in range(NUM_STEPS):
        x = joint.site("x", transition @ x + joint.noise(np.full(2, 0.7)) if row else x)
        joint.observe("y", x + joint.noise(np.full(2, 1.2)))
    joint.draw_observations(generator)
    return Example(model, tensor(joint.observations["y"]), joint, {"x": (2,)})


def exact_sensors(generator):
    """Zero observation noise, written both ways, beside a noisy sensor."""
    transition, sensors = random_matrix(generator, 3, 3), random_matrix(generator, 2, 3)

    def step(x, row):
        x = pyro.sample("x", normal(tensor(transition) @ x, 0.8))
        pyro.sample("mixed", normal(tensor(sensors) @ x, tensor([0.0, 0.7])), obs=row[0])
        pyro.sample("exact", dist.Delta(x[0]), obs=row[1])
        return x

    joint = JointGaussian()
    x = joint.initial["x"] = joint.noise(np.ones(3))
    for _ in range(NUM_STEPS):
        x = joint.site("x", transition @ x + joint.noise(np.full(3, 0.8)))
        joint.observe("mixed", sensors @ x + joint.noise([0.0, 0.7]))
        joint.observe("exact", x[[0]])
    joint.draw_observations(generator)
    inputs = tensor(joint.observations["mixed"]), tensor(joint.observations["exact"][:, 0])
    return Example(scan_of(step, standard_start("x", 3)), inputs, joint, {"x": (3,)})


# A particle filter needs observations that have a density.
WITH_NOISY_SENSORS = [
    scalar_state,
    full_covariances,
    tuple_state,
    dict_state,
    matrix_state,
    noise_free_dynamics,
    partly_noisy_dynamics,
    time_varying,
    correlated_noise,
    observed_start,
]
EXAMPLES = [*WITH_NOISY_SENSORS, exact_sensors]


def each_example(examples):
    return pytest.mark.parametrize("make_example", examples, ids=lambda make: make.__name__)
