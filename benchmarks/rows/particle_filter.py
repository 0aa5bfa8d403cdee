"""The bootstrap filter on the sin map; systematic resampling when the ESS falls below half."""

import numpy as np

from benchmarks.agreement import check_equal_skill
from benchmarks.row import Contestant, Row

NUM_PARTICLES = 1_000
AMPLITUDE, PROCESS_SCALE = 2.5, 0.3


def make_data(num_steps):
    generator = np.random.default_rng(0)
    x = generator.normal()
    truth = np.empty(num_steps)
    for t in range(num_steps):
        truth[t] = x = AMPLITUDE * np.sin(x) + PROCESS_SCALE * generator.normal()
    return {"truth": truth, "y": truth + generator.normal(size=num_steps)}


def prepare_pyroda(data):
    import pyro
    import pyro.distributions as dist
    import torch

    import pyroda

    torch.set_default_dtype(torch.float64)
    pyro.set_rng_seed(0)
    y = torch.tensor(data["y"])

    def model(y):
        def init():
            return pyro.sample("x", dist.Normal(0.0, 1.0))

        def step(x, y_t):
            x = pyro.sample("x", dist.Normal(AMPLITUDE * x.sin(), PROCESS_SCALE))
            pyro.sample("y", dist.Normal(x, 1.0), obs=y_t)
            return x

        return pyroda.scan(step, init, y)

    def call():
        x = pyroda.ParticleFilter(NUM_PARTICLES).run(model, y)["x"]
        return {"mean": x.mean.numpy(), "variance": x.variance.numpy()}

    return call


def prepare_cuthbert(data):
    import jax
    import jax.numpy as jnp
    from cuthbert.smc import particle_filter
    from cuthbertlib.resampling import adaptive, systematic

    from benchmarks.cuthbert_driver import jitted_call

    def propagate(key, x, y_t):
        return AMPLITUDE * jnp.sin(x) + PROCESS_SCALE * jax.random.normal(key)

    inference = particle_filter.build_filter(
        init_sample=jax.random.normal,
        propagate_sample=propagate,
        log_potential=lambda previous, x, y_t: jax.scipy.stats.norm.logpdf(y_t, x),
        n_filter_particles=NUM_PARTICLES,
        resampling_fn=adaptive.ess_decorator(systematic.resampling, 0.5),
    )

    def moments(state):
        weights = jax.nn.softmax(state.log_weights)
        mean = weights @ state.particles
        return mean, weights @ (state.particles - mean) ** 2

    return jitted_call(inference, moments, data["y"])


ROW = Row(
    title=f"Particle filter, sin map, {NUM_PARTICLES:,} particles",
    num_steps=20_000,
    make_data=make_data,
    contestants=[
        Contestant("pyroda", prepare_pyroda),
        Contestant("cuthbert", prepare_cuthbert, environment="jax"),
    ],
    check=check_equal_skill,
)
