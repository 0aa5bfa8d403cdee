"""The extended Kalman filter on Lorenz-63: all three observed after each Runge-Kutta step."""

import numpy as np

from benchmarks.linear import check
from benchmarks.lorenz96 import runge_kutta
from benchmarks.row import Contestant, Row

TIME_STEP, PROCESS_SCALE, SENSOR_SCALE = 0.01, 0.1, 2**0.5
START = np.array([1.509, -1.531, 25.46])


def advance(x, stack):
    def tendency(x):
        return stack([10 * (x[1] - x[0]), x[0] * (28 - x[2]) - x[1], x[0] * x[1] - 8 / 3 * x[2]])

    return runge_kutta(tendency, x, TIME_STEP)


def make_data(num_steps):
    generator, x = np.random.default_rng(0), START
    y = SENSOR_SCALE * generator.normal(size=(num_steps, 3))
    for observation in y:
        x = advance(x, np.array) + PROCESS_SCALE * generator.normal(size=3)
        observation += x
    return {"y": y}


def prepare_pyroda(data):
    import pyro
    import pyro.distributions as dist
    import torch

    import pyroda

    start, y = torch.tensor(START), torch.tensor(data["y"])

    def step(x, y_t):
        x = pyro.sample("x", dist.Normal(advance(x, torch.stack), PROCESS_SCALE).to_event(1))
        pyro.sample("y", dist.Normal(x, SENSOR_SCALE).to_event(1), obs=y_t)
        return x

    def call():
        x = pyroda.ExtendedKalmanFilter().run(lambda y: pyroda.scan(step, lambda: start, y), y)["x"]
        return {"mean": x.mean.numpy(), "variance": x.variance.numpy()}

    return call


def prepare_dynamax(data):
    import jax

    jax.config.update("jax_enable_x64", True)
    import jax.numpy as jnp
    from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM, extended_kalman_filter

    process, noise = PROCESS_SCALE**2 * jnp.eye(3), SENSOR_SCALE**2 * jnp.eye(3)
    prior = advance(START, jnp.array), process
    params = ParamsNLGSSM(*prior, lambda x: advance(x, jnp.stack), process, lambda x: x, noise)

    @jax.jit
    def run(y):
        found = extended_kalman_filter(
            params, y, output_fields=["filtered_means", "filtered_covariances"]
        )
        return found.filtered_means, jnp.einsum("tii->ti", found.filtered_covariances)

    y = jnp.asarray(data["y"])
    return lambda: dict(zip(("mean", "variance"), map(np.asarray, run(y)), strict=True))


CONTESTANTS = [
    Contestant("pyroda", prepare_pyroda),
    Contestant("dynamax", prepare_dynamax, "dynamax"),
]
ROW = Row("EKF, Lorenz-63", 10_000, make_data, CONTESTANTS, check, repeats=21)
