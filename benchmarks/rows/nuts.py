"""Pyro's NUTS on the Nile model's two scales, with the levels integrated out.

Times are per effective draw of the worse parameter, warm-up included.
"""

import numpy as np

from benchmarks.nile import make_data
from benchmarks.row import Contestant, Row

NUM_SAMPLES, WARMUP_STEPS = 500, 200


def prepare(data, integrate):
    import pyro
    import pyro.distributions as dist
    import torch
    from pyro.ops.stats import effective_sample_size

    torch.set_default_dtype(torch.float64)
    pyro.set_rng_seed(0)
    y = torch.tensor(data["y"])

    def scales():
        return (pyro.sample(name, dist.LogNormal(4.0, 1.0)) for name in ("drift", "noise"))

    sample = integrate(pyro, dist, torch, scales)

    def call():
        draws = torch.stack(list(map(sample(y).get, ("drift", "noise"))), -1)
        sizes = effective_sample_size(draws)
        errors = draws[0].std(0) / sizes.sqrt()
        return {
            "mean": draws[0].mean(0).numpy(),
            "error": errors.numpy(),
            "work": float(sizes.min()),
        }

    return call


def by_pyroda(pyro, dist, torch, scales):
    import pyroda

    def model(y):
        drift, noise = scales()

        def step(x, y_t):
            x = pyro.sample("x", dist.Normal(x, drift))
            pyro.sample("y", dist.Normal(x, noise), obs=y_t)
            return x

        pyroda.scan(step, lambda: pyro.sample("x", dist.Normal(1000.0, 500.0)), y)

    counts = {"num_samples": NUM_SAMPLES, "warmup_steps": WARMUP_STEPS}
    engine = pyroda.MCMCSmoother(pyro.infer.NUTS, marginalize=pyroda.KalmanSmoother(), **counts)
    return lambda y: engine.run(model, y).parameters


def by_hand(pyro, dist, torch, scales):
    def model(y):
        drift, noise = (dist.Normal(torch.zeros(1), scale).to_event(1) for scale in scales())
        start, one = dist.Normal(torch.full((1,), 1000.0), 500.0).to_event(1), torch.ones(1, 1)
        pyro.sample(
            "y", dist.GaussianHMM(start, one, drift, one, noise, duration=len(y)), obs=y[:, None]
        )

    def sample(y):
        mcmc = pyro.infer.MCMC(
            pyro.infer.NUTS(model), NUM_SAMPLES, WARMUP_STEPS, disable_progbar=True
        )
        mcmc.run(y)
        return mcmc.get_samples(group_by_chain=True)

    return sample


def check(data, ours, theirs):
    allowed = 5 * np.hypot(ours["error"], theirs["error"])
    assert (abs(ours["mean"] - theirs["mean"]) < allowed).all(), f"{ours} against {theirs}."


CONTESTANTS = [
    Contestant("pyroda", lambda data: prepare(data, by_pyroda)),
    Contestant("Pyro GaussianHMM", lambda data: prepare(data, by_hand)),
]
ROW = Row("Pyro's NUTS, Nile", 100, make_data, CONTESTANTS, check, unit="effective draw", repeats=3)
