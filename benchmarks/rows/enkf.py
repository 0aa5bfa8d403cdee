"""The perturbed-observation EnKF on Lorenz-96, with every variable observed at every step."""

from functools import partial

import numpy as np

from benchmarks.agreement import check_equal_skill
from benchmarks.row import Contestant, Row

NUM_VARIABLES, NUM_MEMBERS = 40, 40
FORCING, TIME_STEP = 8.0, 0.05
INFLATION = 1.06
START, START_SCALE = np.eye(NUM_VARIABLES)[0], 0.001**0.5


def advance(x, roll):
    """One Runge-Kutta step, in whichever array library ``roll`` comes from."""

    def tendency(x):
        return (roll(x, -1) - roll(x, 2)) * roll(x, 1) - x + FORCING

    k1 = tendency(x)
    k2 = tendency(x + TIME_STEP / 2 * k1)
    k3 = tendency(x + TIME_STEP / 2 * k2)
    k4 = tendency(x + TIME_STEP * k3)
    return x + TIME_STEP / 6 * (k1 + 2 * k2 + 2 * k3 + k4)


def make_data(num_steps):
    generator = np.random.default_rng(0)
    x = START + START_SCALE * generator.normal(size=NUM_VARIABLES)
    truth = np.empty((num_steps, NUM_VARIABLES))
    for t in range(num_steps):
        truth[t] = x = advance(x, np.roll)
    return {"truth": truth, "y": truth + generator.normal(size=truth.shape)}


def prepare_pyroda(data):
    import pyro
    import pyro.distributions as dist
    import torch

    import pyroda

    torch.set_default_dtype(torch.float64)
    pyro.set_rng_seed(0)
    start, y = torch.tensor(START), torch.tensor(data["y"])

    def model(y):
        def init():
            return pyro.sample("x", dist.Normal(start, START_SCALE).to_event(1))

        def step(x, y_t):
            x = pyro.deterministic("x", advance(x, torch.roll))
            pyro.sample("y", dist.Normal(x, 1.0).to_event(1), obs=y_t)
            return x

        return pyroda.scan(step, init, y)

    def call():
        x = pyroda.EnKF(NUM_MEMBERS, inflation=INFLATION).run(model, y)["x"]
        return {"mean": x.mean.numpy(), "variance": x.variance.numpy()}

    return call


def prepare_cuthbert(data, ensemble_subspace):
    import jax
    import jax.numpy as jnp
    from cuthbert.ensemble_kalman import ensemble_kalman_filter

    from benchmarks.cuthbert_driver import jitted_call

    noise_root = jnp.ones(NUM_VARIABLES) if ensemble_subspace else jnp.eye(NUM_VARIABLES)
    inference = ensemble_kalman_filter.build_filter(
        init_sample=lambda key: START + START_SCALE * jax.random.normal(key, START.shape),
        get_dynamics=lambda y_t: lambda x, key: advance(x, jnp.roll),
        get_observations=lambda y_t: (lambda x: x, noise_root, y_t),
        n_particles=NUM_MEMBERS,
        inflation=INFLATION - 1,
        ensemble_subspace=ensemble_subspace,
    )

    def moments(state):
        # cuthbert inflates before the next analysis; pyroda reports the inflated ensemble.
        return state.mean, INFLATION**2 * state.ensemble.var(0, ddof=1)

    return jitted_call(inference, moments, data["y"])


ROW = Row(
    title=f"EnKF, Lorenz-96, {NUM_MEMBERS} members",
    num_steps=20_000,
    make_data=make_data,
    contestants=[
        Contestant("pyroda", prepare_pyroda),
        Contestant("cuthbert", partial(prepare_cuthbert, ensemble_subspace=False), "jax"),
        Contestant("cuthbert, subspace", partial(prepare_cuthbert, ensemble_subspace=True), "jax"),
    ],
    check=check_equal_skill,
)
