"""Smoothing many short series at once: a local linear trend, with a tenth of the data missing."""

import numpy as np

from benchmarks.row import Contestant, Row, engine_options

NUM_SERIES = 1_000
TRANSITION = np.array([[1.0, 1.0], [0.0, 1.0]])
PROCESS_SCALES, SENSOR_SCALE = np.array([0.3, 0.1]), 1.0


def make_data(num_steps):
    generator = np.random.default_rng(0)
    slopes = (PROCESS_SCALES[1] * generator.normal(size=(num_steps, NUM_SERIES))).cumsum(0)
    y = (slopes + PROCESS_SCALES[0] * generator.normal(size=slopes.shape)).cumsum(0)
    y += SENSOR_SCALE * generator.normal(size=y.shape)
    return {"y": np.where(generator.random(y.shape) < 0.1, np.nan, y)}


def prepare_pyroda(data, device=None):
    import pyro
    import pyro.distributions as dist
    import torch

    import pyroda

    arrays = TRANSITION, PROCESS_SCALES, data["y"]
    transition, scales, y = (torch.tensor(own, device=device) for own in arrays)
    start = torch.zeros(2, device=device)

    def step(x, y_t):
        x = pyro.sample("x", dist.Normal(x @ transition.T, scales).to_event(1))
        pyro.sample("y", dist.Normal(x[..., 0], SENSOR_SCALE), obs=y_t)
        return x

    def model(y):
        with pyro.plate("series", NUM_SERIES):
            pyroda.scan(step, lambda: pyro.sample("x", dist.Normal(start, 1.0).to_event(1)), y)

    def call():
        x = pyroda.KalmanSmoother(**engine_options(device)).run(model, y)["x"]
        return {"mean": x.mean.cpu().numpy(), "variance": x.variance.cpu().numpy()}

    return call


def prepare_simdkalman(data):
    import simdkalman

    noise, y = np.diag(PROCESS_SCALES**2), np.ascontiguousarray(data["y"].T)
    smoother = simdkalman.KalmanFilter(TRANSITION, noise, np.array([[1.0, 0.0]]), SENSOR_SCALE**2)

    def call():
        # Its prior is on the first observed state, one transition after ours.
        prior = TRANSITION @ TRANSITION.T + noise
        states = smoother.smooth(y, np.zeros(2), prior, observations=False).states
        return {"mean": states.mean.swapaxes(0, 1), "variance": np.einsum("btii->tbi", states.cov)}

    return call


def check(data, ours, theirs):
    for name in ours:
        np.testing.assert_allclose(ours[name], theirs[name], rtol=1e-7, atol=1e-9)


ROW = Row(
    title=f"Kalman smoother, {NUM_SERIES:,} series",
    num_steps=200,
    make_data=make_data,
    contestants=[
        Contestant("pyroda", prepare_pyroda, portable=True),
        Contestant("simdkalman", prepare_simdkalman, "simdkalman"),
    ],
    check=check,
)
