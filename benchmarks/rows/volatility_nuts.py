"""NUTS on a stochastic volatility model: three parameters, and the log variance of every row.

Times are per effective draw of the worst parameter, warm-up included.
"""

import numpy as np

from benchmarks import sampling
from benchmarks.agreement import check_equal_posteriors, fewest_effective_draws
from benchmarks.row import Contestant, Row

WARMUP_STEPS, NUM_SAMPLES = 300, 400
TRUTH = {"level": -1.0, "persistence": 0.95, "scale": 0.25}


def make_data(num_steps):
    generator, (level, persistence, scale) = np.random.default_rng(0), TRUTH.values()
    h, y = level, np.empty(num_steps)
    for t in range(num_steps):
        h = level + persistence * (h - level) + scale * generator.normal()
        y[t] = np.exp(h / 2) * generator.normal()
    return {"y": y}


def draw_parameters(sample, dist):
    return (
        sample("level", dist.Normal(0.0, 2.0)),
        sample("persistence", dist.Beta(20.0, 1.5)),
        sample("scale", dist.HalfNormal(0.5)),
    )


def prepare_pyroda(data):
    import pyro
    import pyro.distributions as dist
    import torch

    import pyroda

    torch.set_default_dtype(torch.float64)
    pyro.set_rng_seed(0)

    def model(y):
        level, persistence, scale = draw_parameters(pyro.sample, dist)

        def init():
            return pyro.sample("h", dist.Normal(level, scale / (1 - persistence**2).sqrt()))

        def step(h, y_t):
            h = pyro.sample("h", dist.Normal(level + persistence * (h - level), scale))
            pyro.sample("y", dist.Normal(0.0, (h / 2).exp()), obs=y_t)
            return h

        return pyroda.scan(step, init, y)

    engine = pyroda.MCMCSmoother(pyroda.NUTS, num_samples=NUM_SAMPLES, warmup_steps=WARMUP_STEPS)
    return sampling.pyroda_call(engine, model, torch.tensor(data["y"]), list(TRUTH))


def prepare_numpyro(data):
    import jax
    import jax.numpy as jnp
    import numpyro
    import numpyro.distributions as dist

    def model(y):
        level, persistence, scale = draw_parameters(numpyro.sample, dist)
        # Non-centred, as the observations are weak; only the recursion is left in the loop.
        shocks = scale * numpyro.sample("shocks", dist.Normal().expand([len(y) + 1]).to_event(1))
        start = shocks[0] / jnp.sqrt(1 - persistence**2)
        path = jax.lax.scan(lambda h, shock: (persistence * h + shock,) * 2, start, shocks[1:])[1]
        numpyro.sample("y", dist.Normal(0.0, jnp.exp((level + path) / 2)), obs=y)

    return sampling.numpyro_call(model, data["y"], list(TRUTH), WARMUP_STEPS, NUM_SAMPLES)


ROW = Row(
    title="NUTS, stochastic volatility",
    num_steps=500,
    make_data=make_data,
    contestants=[
        Contestant("pyroda", prepare_pyroda),
        Contestant("NumPyro", prepare_numpyro, "numpyro"),
    ],
    check=check_equal_posteriors,
    unit="effective draw",
    repeats=7,
    work=fewest_effective_draws,
)
