"""The time-invariant linear Gaussian model of the Kalman rows, in each library.

The peers' priors are on the first observed state, one transition after pyroda's.
"""

from functools import partial

import numpy as np

from benchmarks.row import Contestant, Row, engine_options

PROCESS_SCALE, SENSOR_SCALE = 0.3, 0.5
PARAMETERS = ("transition", "sensors", "scales")


def make_data(num_states, num_sensors, num_steps):
    generator = np.random.default_rng(0)
    transition = 0.95 * np.linalg.qr(generator.normal(size=(num_states, num_states)))[0]
    sensors = generator.normal(size=(num_sensors, num_states))
    x = generator.normal(size=num_states)
    y = SENSOR_SCALE * generator.normal(size=(num_steps, num_sensors))
    for observation in y:
        x = transition @ x + PROCESS_SCALE * generator.normal(size=num_states)
        observation += sensors @ x
    scales = np.array([PROCESS_SCALE, SENSOR_SCALE])
    return {"transition": transition, "sensors": sensors, "scales": scales, "y": y}


def scanned(leaves):
    """The Pyro model, given the tensors that ``PARAMETERS`` names."""
    import pyro
    import pyro.distributions as dist
    import torch

    import pyroda

    def model(y):
        transition, sensors, (process_scale, sensor_scale) = leaves

        def init():
            start = torch.zeros(len(transition), device=transition.device)
            return pyro.sample("x", dist.Normal(start, 1.0).to_event(1))

        def step(x, y_t):
            x = pyro.sample("x", dist.Normal(transition @ x, process_scale).to_event(1))
            pyro.sample("y", dist.Normal(sensors @ x, sensor_scale).to_event(1), obs=y_t)
            return x

        return pyroda.scan(step, init, y)

    return model


def prepare_pyroda(data, work, device=None):
    import torch

    import pyroda

    y, options = torch.tensor(data["y"], device=device), engine_options(device)
    leaves = [
        torch.tensor(data[name], device=device, requires_grad=work == "gradient")
        for name in PARAMETERS
    ]
    model = scanned(leaves)

    def call():
        if work == "smoother":
            x = pyroda.KalmanSmoother(**options).run(model, y)["x"]
            return {"mean": x.mean.cpu().numpy(), "variance": x.variance.cpu().numpy()}
        total = pyroda.KalmanFilter(**options).run(model, y).log_likelihood
        gradients = torch.autograd.grad(total, leaves) if work == "gradient" else ()
        named = {name: own.cpu().numpy() for name, own in zip(PARAMETERS, gradients, strict=False)}
        return {"log_likelihood": total.item(), **named}

    return call


def prepare_statsmodels(data, work, univariate):
    from statsmodels.tsa.statespace import kalman_filter, kalman_smoother

    # Its fastest route: the bare filter, built beforehand; loglike() stores nothing per step.
    transition, (num_sensors, num_states) = data["transition"], data["sensors"].shape
    process_covariance = PROCESS_SCALE**2 * np.eye(num_states)
    kind = kalman_smoother.KalmanSmoother if work == "smoother" else kalman_filter.KalmanFilter
    model = kind(num_sensors, num_states)
    model.bind(data["y"])
    model["transition"] = transition
    model["selection"] = np.eye(num_states)
    model["state_cov"] = process_covariance
    model["design"] = data["sensors"]
    model["obs_cov"] = SENSOR_SCALE**2 * np.eye(num_sensors)
    model.initialize_known(np.zeros(num_states), transition @ transition.T + process_covariance)
    model.filter_univariate = univariate

    def smooth():
        found = model.smooth(kalman_smoother.SMOOTHER_STATE | kalman_smoother.SMOOTHER_STATE_COV)
        variance = np.einsum("iit->ti", found.smoothed_state_cov)
        return {"mean": found.smoothed_state.T, "variance": variance}

    return smooth if work == "smoother" else lambda: {"log_likelihood": model.loglike()}


def prepare_dynamax(data, work):
    import jax

    jax.config.update("jax_enable_x64", True)
    import jax.numpy as jnp
    from dynamax.linear_gaussian_ssm import inference

    def system(transition, sensors, scales):
        process = scales[0] ** 2 * jnp.eye(len(transition))
        prior = jnp.zeros(len(transition)), transition @ transition.T + process
        noise = scales[1] ** 2 * jnp.eye(len(sensors))
        return inference.make_lgssm_params(*prior, transition, process, sensors, noise)

    @jax.jit
    def run(leaves, y):
        if work == "smoother":
            found = inference.lgssm_smoother(system(*leaves), y)
            variance = jnp.einsum("tii->ti", found.smoothed_covariances)
            return {"mean": found.smoothed_means, "variance": variance}
        total, gradients = jax.value_and_grad(
            lambda leaves: inference.lgssm_filter(system(*leaves), y).marginal_loglik
        )(leaves)
        return {"log_likelihood": total, **dict(zip(PARAMETERS, gradients, strict=True))}

    inputs = [jnp.asarray(data[name]) for name in PARAMETERS], jnp.asarray(data["y"])
    return lambda: {name: np.asarray(value) for name, value in run(*inputs).items()}


def check(data, ours, theirs):
    """dynamax adds 1e-9 to a covariance before each solve, which sets the tolerance."""
    for name, value in ours.items():
        np.testing.assert_allclose(value, theirs[name], rtol=0, atol=1e-6 * np.abs(value).max())


def row(work, num_states, num_sensors, num_steps):
    """``work`` is "likelihood", "gradient" or "smoother"."""
    contestants = [Contestant("pyroda", partial(prepare_pyroda, work=work), portable=True)]
    for univariate in (False, True) if work != "gradient" else ():
        prepare = partial(prepare_statsmodels, work=work, univariate=univariate)
        contestants.append(
            Contestant("statsmodels" + ", univariate" * univariate, prepare, "statsmodels")
        )
    if work != "likelihood":
        contestants.append(Contestant("dynamax", partial(prepare_dynamax, work=work), "dynamax"))
    title = f"Kalman {work}, {num_states} states, {num_sensors} sensors"
    return Row(
        title,
        num_steps,
        partial(make_data, num_states, num_sensors),
        contestants,
        check,
        repeats=21,
    )
