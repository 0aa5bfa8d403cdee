# %% [markdown]
# # How good is each filter? The sin map
#
# The map `x ← 2.5 sin x + noise` hops between two attractors, and no Gaussian describes it during
# a hop. The state is one number, so the exact filter can be worked out on a grid, and every
# approximation can be held against it.
#
# Run it with `python tutorials/sin_map.py`, or open it as a notebook.

# %%
import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import pyro.distributions as dist
import torch

import pyroda

parser = argparse.ArgumentParser(description="Every filter against the exact one.")
parser.add_argument("--quick", action="store_true", help="take few steps: a check, not an answer")
parser.add_argument("--output", type=Path, default=Path("sin_map.png"), help="the figure")
options = parser.parse_args(None if "__file__" in globals() else [])  # a notebook has no __file__
options.output.parent.mkdir(parents=True, exist_ok=True)
torch.set_default_dtype(torch.float64)

# %% [markdown]
# ## A twin experiment
#
# One call simulates a truth and its observations, and runs each engine on them. `KalmanFilter` is
# not here because it refuses a nonlinear model, nor `LETKF`, which in one dimension is the `ETKF`.
# A filter that misses a hop stays at the wrong attractor for a while, and pyroda warns of it.

# %%
engines = {
    "Particle, 2000": pyroda.ParticleFilter(2000),
    "Particle, 100, optimal": pyroda.ParticleFilter(100, proposal="optimal"),
    "Particle, 100": pyroda.ParticleFilter(100),
    "EnKF, 100": pyroda.EnKF(100),
    "ETKF, 100": pyroda.ETKF(100),
    "EAKF, 100": pyroda.EAKF(100),
    "Unscented": pyroda.UnscentedKalmanFilter(),
    "Extended": pyroda.ExtendedKalmanFilter(),
    "3D-Var": pyroda.ThreeDVar(2.0),
    "Synchronization": pyroda.SynchronizationFilter(),
}
template = torch.zeros(200 if options.quick else 3000)
twin = pyroda.diagnostics.twin_experiment(pyroda.systems.sin_map(), engines, template, seed=0)

# %% [markdown]
# ## The exact filter
#
# Every filter repeats two moves. It *forecasts*, by carrying the probabilities through the
# dynamics, and it *analyses*, by weighing them with the observation. On a grid each is one line.

# %%
grid = torch.linspace(-6, 6, 601)
transition = dist.Normal(2.5 * grid.sin()[:, None], 0.3).log_prob(grid).softmax(-1)
mass, masses = dist.Normal(0.0, 1.0).log_prob(grid).softmax(-1), []
for observation in twin.readings:
    forecast = mass @ transition
    analysis = forecast * dist.Normal(grid, 1.0).log_prob(observation).exp()
    mass = analysis / analysis.sum()
    masses.append(mass)
exact = torch.stack(masses)
exact_mean = exact @ grid

# %% [markdown]
# ## Compare
#
# On average nothing beats the exact filter, so its error against the truth is the floor. More
# particles close the gap. More members cannot, because an ensemble's update is linear.

# %%
means = {"Exact": exact_mean} | {name: twin[name].posterior["x"].mean for name in engines}
errors = {name: float((mean - twin.truth).square().mean()) for name, mean in means.items()}
print(f"{'Mean squared error':<24}{'From the truth':>16}{'From the exact mean':>21}")
for name, mean in means.items():
    print(f"{name:<24}{errors[name]:>16.3f}{(mean - exact_mean).square().mean():>21.3f}")

# %% [markdown]
# The left panel shows the step at which the exact filter is most torn between the attractors.

# %%
row = int(torch.minimum(exact[:, grid < -1].sum(1), exact[:, grid > 1].sum(1)).argmax())
figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.2), layout="constrained")
left.fill_between(grid, exact[row] / (grid[1] - grid[0]), color="0.8", label="Exact")
for name in ("Particle, 2000", "EnKF, 100"):
    x = twin[name].posterior["x"]
    style = {"bins": 25, "range": (-5, 5), "density": True, "histtype": "step", "linewidth": 1.5}
    left.hist(x.members[row], weights=x.weights[row], label=name, **style)
x = twin["Extended"].posterior["x"]
left.plot(grid, dist.Normal(x.mean[row], x.stddev[row]).log_prob(grid).exp(), label="Extended")
left.axvline(twin.truth[row], color="black", linestyle="--", label="Truth")
left.set(title=f"The state at step {row}", xlabel="x", ylabel="Density", xlim=(-5, 5))
left.margins(y=0.3)
left.legend(loc="upper center", ncols=3, fontsize="small", framealpha=1)
right.barh(list(errors), list(errors.values()), color=["0.6"] + ["C0"] * len(engines))
right.axvline(errors["Exact"], color="black", linewidth=0.8)
right.invert_yaxis()
right.set(title=f"Over {len(template)} steps", xlabel="Mean squared error from the truth")
figure.savefig(options.output, dpi=130)
print(f"\nSaved {options.output}")
