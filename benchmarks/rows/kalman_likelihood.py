"""The log likelihood of a time-invariant linear Gaussian model."""

import numpy as np

from benchmarks.row import Contestant, Row

NUM_STATES, NUM_SENSORS = 4, 2
PROCESS_SCALE, SENSOR_SCALE = 0.3, 0.5


def make_data(num_steps):
    generator = np.random.default_rng(0)
    transition = 0.95 * np.linalg.qr(generator.normal(size=(NUM_STATES, NUM_STATES)))[0]
    sensors = generator.normal(size=(NUM_SENSORS, NUM_STATES))
    x = generator.normal(size=NUM_STATES)
    y = SENSOR_SCALE * generator.normal(size=(num_steps, NUM_SENSORS))
    for reading in y:
        x = transition @ x + PROCESS_SCALE * generator.normal(size=NUM_STATES)
        reading += sensors @ x
    return {"transition": transition, "sensors": sensors, "y": y}


def prepare_pyroda(data):
    import pyro
    import pyro.distributions as dist
    import torch

    import pyroda

    torch.set_default_dtype(torch.float64)
    transition, sensors, y = (torch.tensor(data[name]) for name in ("transition", "sensors", "y"))

    def model(y):
        def init():
            return pyro.sample("x", dist.Normal(torch.zeros(NUM_STATES), 1.0).to_event(1))

        def step(x, y_t):
            x = pyro.sample("x", dist.Normal(transition @ x, PROCESS_SCALE).to_event(1))
            pyro.sample("y", dist.Normal(sensors @ x, SENSOR_SCALE).to_event(1), obs=y_t)
            return x

        return pyroda.scan(step, init, y)

    return lambda: {"log_likelihood": float(pyroda.KalmanFilter().run(model, y).log_likelihood)}


def prepare_statsmodels(data):
    from statsmodels.tsa.statespace.kalman_filter import KalmanFilter

    # Its fastest route: the bare filter, built beforehand; loglike() stores nothing per step.
    transition = data["transition"]
    process_covariance = PROCESS_SCALE**2 * np.eye(NUM_STATES)
    model = KalmanFilter(NUM_SENSORS, NUM_STATES)
    model.bind(data["y"])
    model["transition"] = transition
    model["selection"] = np.eye(NUM_STATES)
    model["state_cov"] = process_covariance
    model["design"] = data["sensors"]
    model["obs_cov"] = SENSOR_SCALE**2 * np.eye(NUM_SENSORS)
    # Its prior is on the first observed state, one transition after ours.
    model.initialize_known(np.zeros(NUM_STATES), transition @ transition.T + process_covariance)
    # Taking the sensors one at a time is faster, and exact for independent ones.
    model.filter_univariate = True
    return lambda: {"log_likelihood": model.loglike()}


def check(data, ours, theirs):
    np.testing.assert_allclose(ours["log_likelihood"], theirs["log_likelihood"], rtol=1e-8)


ROW = Row(
    title=f"Kalman likelihood, {NUM_STATES} states, {NUM_SENSORS} sensors",
    num_steps=10_000,
    make_data=make_data,
    contestants=[
        Contestant("pyroda", prepare_pyroda),
        Contestant("statsmodels", prepare_statsmodels, environment="statsmodels"),
    ],
    check=check,
)
