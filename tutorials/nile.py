# %% [markdown]
# # One model, every engine: the Nile
#
# A century of the Nile's annual flow at Aswan, modelled as a level that wanders and is read
# with noise. We write the model once, fit its two parameters, and then change only the engine.
#
# Run it with `python tutorials/nile.py`, or open it as a notebook.

# %%
import argparse
import time
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pyro
import pyro.distributions as dist
import torch

import pyroda

parser = argparse.ArgumentParser(description="The Nile under every engine.", allow_abbrev=False)
parser.add_argument("--quick", action="store_true", help="take few draws: a check, not an answer")
parser.add_argument("--output", type=Path, default=Path("nile.png"), help="where the figure goes")
# A notebook has no __file__, and its command line belongs to the kernel.
in_notebook = "__file__" not in globals()
options = parser.parse_args([] if in_notebook else None)
folder = Path.cwd() if in_notebook else Path(__file__).parent

torch.set_default_dtype(torch.float64)
years, flow = np.loadtxt(folder / "data" / "nile.csv", delimiter=",", unpack=True)
y = torch.tensor(flow)
print("Nile flow at Aswan, 1871-1970, in 10^8 m^3 (Cobb 1978; public domain)")

# %% [markdown]
# ## The model
#
# Sites outside `scan` are parameters. `step` is ordinary Pyro, written for one state.


# %%
def nile(y):
    drift = pyro.sample("drift", dist.LogNormal(4.0, 1.0))
    noise = pyro.sample("noise", dist.LogNormal(4.0, 1.0))

    def init():
        return pyro.sample("x", dist.Normal(1000.0, 500.0))

    def step(x, y_t):
        x = pyro.sample("x", dist.Normal(x, drift))
        pyro.sample("y", dist.Normal(x, noise), obs=y_t)
        return x

    return pyroda.scan(step, init, y)


posteriors, seconds = {}, {}


def run(name, engine, model):
    start = time.perf_counter()
    posteriors[name] = engine.run(model, y)
    seconds[name] = time.perf_counter() - start
    return posteriors[name]


# %% [markdown]
# ## Fit the parameters
#
# The Kalman smoother integrates the levels out, so the optimiser sees only two unknowns.

# %%
fit = run("MAP", pyroda.MAP(marginalize=pyroda.KalmanSmoother(), seed=0), nile)
drift, noise = fit.parameters["drift"], fit.parameters["noise"]

# %% [markdown]
# ## Swap the engine
#
# With the parameters fixed the model is linear and Gaussian, so the Kalman answers are exact.
# The ensemble and particle filters approximate them, and would also run a nonlinear model.

# %%
known = pyro.condition(nile, {"drift": drift, "noise": noise})
run("Kalman smoother", pyroda.KalmanSmoother(), known)
run("Kalman filter", pyroda.KalmanFilter(), known)
run("EnKF", pyroda.EnKF(500, seed=0), known)
run("Particle filter", pyroda.ParticleFilter(2000, seed=0), known)

# %% [markdown]
# ## Carry the parameters' uncertainty
#
# NUTS draws the two parameters, and the smoother supplies the levels for each draw.

# %%
warmup_steps, num_samples = (100, 100) if options.quick else (500, 1000)
nuts = pyroda.MCMCSmoother(
    pyroda.NUTS,
    num_samples=num_samples,
    warmup_steps=warmup_steps,
    marginalize=pyroda.KalmanSmoother(),
    seed=0,
)
draws = run("NUTS", nuts, nile).parameters

# %% [markdown]
# ## Compare
#
# A filter knows only the observations so far, and a smoother knows them all. So they differ in
# 1899, just after the flow dropped, and agree in the last year.

# %%
FILTERS = ["Kalman filter", "EnKF", "Particle filter"]
SMOOTHERS = ["Kalman smoother", "MAP", "NUTS"]


def level_in(year, posterior):
    row = int(year - years[0])
    return f"{posterior['x'].mean[row]:.0f} +- {posterior['x'].stddev[row]:.0f}"


print(f"\n{'Engine':<16}{'Level 1899':>14}{'Level 1970':>14}{'Log likelihood':>17}{'Seconds':>10}")
for name in FILTERS + SMOOTHERS:
    posterior = posteriors[name]
    likelihood = "" if name in ("MAP", "NUTS") else f"{posterior.log_likelihood:.2f}"
    levels = f"{level_in(1899, posterior):>14}{level_in(1970, posterior):>14}"
    print(f"{name:<16}{levels}{likelihood:>17}{seconds[name]:>10.2f}")

print(f"\n{'Parameter':<16}{'MAP':>14}{'NUTS':>18}")
for name, estimate in (("drift", drift), ("noise", noise)):
    summary = f"{draws[name].mean():.1f} +- {draws[name].std():.1f}"
    print(f"{name:<16}{estimate:>14.1f}{summary:>18}")

# %%
figure, panels = plt.subplots(2, 1, figsize=(9, 6), sharex=True, sharey=True, layout="constrained")
titles = [
    "Filters: the level given the observations so far",
    "Smoothers: the level given all observations",
]
for axes, names, title in zip(panels, (FILTERS, SMOOTHERS), titles, strict=True):
    exact = posteriors[names[0]]["x"]
    low, high = exact.quantile(0.05), exact.quantile(0.95)
    axes.fill_between(years, low, high, alpha=0.2, linewidth=0, label="Kalman 90% band")
    axes.plot(years, flow, ".", color="0.4", markersize=4, label="Observations")
    for name, style in zip(names, ("-", "--", ":"), strict=True):
        axes.plot(years, posteriors[name]["x"].mean, style, label=name)
    axes.set(title=title, ylabel="Flow ($10^8$ m$^3$)")
    axes.legend(loc="upper right", ncols=3, fontsize="small", frameon=False)
panels[-1].set_xlabel("Year")
options.output.parent.mkdir(parents=True, exist_ok=True)
figure.savefig(options.output, dpi=130)
print(f"\nSaved {options.output}")
