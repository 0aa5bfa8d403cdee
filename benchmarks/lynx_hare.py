"""Lotka-Volterra parameters from the Hudson's Bay Company's pelt counts, by NUTS.

The model and the reference posterior are posteriordb's, after Carpenter's Stan case study.
"""

import time
from functools import partial

import pyro
import pyro.distributions as dist
import torch

import pyroda

# Thousands of pelts in each year from 1900 to 1920, from the Hudson's Bay Company's records.
HARE = [
    30.0, 47.2, 70.2, 77.4, 36.3, 20.6, 18.1, 21.4, 22.0, 25.4, 27.1,
    40.3, 57.0, 76.6, 52.3, 19.5, 11.2, 7.6, 14.6, 16.2, 24.7,
]  # fmt: skip
LYNX = [
    4.0, 6.1, 9.8, 35.2, 59.4, 41.7, 19.0, 13.0, 8.3, 9.1, 7.4,
    8.0, 12.3, 19.5, 45.7, 51.1, 29.7, 15.8, 9.7, 10.1, 8.6,
]  # fmt: skip
REFERENCE = {
    "alpha": (0.547, 0.063),
    "beta": (0.0277, 0.0042),
    "gamma": (0.800, 0.089),
    "delta": (0.0241, 0.0035),
    "sigma": ((0.248, 0.251), 0.043),
}


def positive_normal(name, mean, deviation):
    """Truncating a prior only rescales its density."""
    value = pyro.sample(name, dist.FoldedDistribution(dist.Normal(mean, deviation)))
    folded = dist.FoldedDistribution(dist.Normal(mean, deviation)).log_prob(value)
    pyro.factor(f"{name} truncation", dist.Normal(mean, deviation).log_prob(value) - folded)
    return value


def lotka_volterra(pelts):
    alpha, gamma = (positive_normal(name, 1.0, 0.5) for name in ("alpha", "gamma"))
    beta, delta = (positive_normal(name, 0.05, 0.05) for name in ("beta", "delta"))
    sigma = pyro.sample("sigma", dist.LogNormal(-torch.ones(2), 1.0).to_event(1))
    growth, coupling = torch.stack([alpha, -gamma]), torch.stack([-beta, delta])

    def tendency(log_counts):
        return growth + coupling * log_counts.exp().flip(0)

    def read(z, pelts_t):
        pyro.sample("pelts", dist.LogNormal(z, sigma).to_event(1), obs=pelts_t)
        return z

    def init():
        prior = dist.Normal(torch.full((2,), 10.0).log(), 1.0).to_event(1)
        return read(pyro.sample("log_counts", prior), pelts[0])

    def step(z, pelts_t):
        z = pyroda.systems.rk4(tendency, z, 1.0, substeps=4)
        return read(pyro.deterministic("log_counts", z), pelts_t)

    pyroda.scan(step, init, pelts[1:])


def fit(**options):
    kernel = partial(pyro.infer.NUTS, full_mass=True, max_tree_depth=7)
    settings = {"num_samples": 500, "warmup_steps": 300, "num_chains": 2, "seed": 0}
    pelts = torch.tensor([HARE, LYNX], dtype=torch.float64).T
    return pyroda.MCMCSmoother(kernel, **settings | options).run(lotka_volterra, pelts)


def gaps(posterior):
    """By name: the posterior means, and their distances from the reference in its deviations."""
    means = {name: posterior.parameters[name].mean((0, 1)).reshape(-1) for name in REFERENCE}
    return {k: (v, (v - torch.tensor(REFERENCE[k][0])) / REFERENCE[k][1]) for k, v in means.items()}


if __name__ == "__main__":
    start = time.perf_counter()
    posterior = fit()
    print(f"{time.perf_counter() - start:.0f} s\n")
    print("| Parameter | Mean | Reference | Gap, in deviations | R-hat |")
    print("|---|---:|---:|---:|---:|")
    for name, (means, distances) in gaps(posterior).items():
        columns = (
            means,
            torch.tensor(REFERENCE[name][0]),
            distances,
            posterior.diagnostics["r_hat"][name],
        )
        cells = (", ".join(f"{x:.3g}" for x in column.reshape(-1)) for column in columns)
        print(f"| {name} | {' | '.join(cells)} |")
