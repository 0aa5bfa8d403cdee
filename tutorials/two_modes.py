# %% [markdown]
# # A posterior with two modes: pCN, NUTS and 4D-Var
#
# The logistic map `x ← 4x(1 − x)` sends `x` and `1 − x` to the same place, so no later observation
# can tell a start from its mirror image. An optimiser finds one mode. A sampler that takes local
# steps can stay in one too, and only several chains will show it.
#
# Run it with `python tutorials/two_modes.py`, or open it as a notebook.

# %%
import argparse
from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import pyro
import pyro.distributions as dist
import torch

import pyroda

parser = argparse.ArgumentParser(description="Samplers and 4D-Var on two modes.")
parser.add_argument("--quick", action="store_true", help="take few draws: a check, not an answer")
parser.add_argument("--output", type=Path, default=Path("two_modes.png"), help="the figure")
options = parser.parse_args(None if "__file__" in globals() else [])  # a notebook has no __file__
options.output.parent.mkdir(parents=True, exist_ok=True)
torch.set_default_dtype(torch.float64)

# %% [markdown]
# ## The problem
#
# Five observations with noise of deviation 0.2, from a true start of 0.3. The dynamics have no
# noise, so the start is the only unknown. Its prior is normal, with mean 0.5 and deviation 0.1.

# %%
model = pyroda.systems.logistic_map()
truth = pyroda.systems.logistic_map(initial_mean=0.3, initial_covariance=0.0)
y = pyroda.simulate(truth, torch.zeros(5), seed=0)["y"]

# %% [markdown]
# ## The exact answer, on a grid

# %%
grid = (torch.arange(4000) + 0.5) / 4000
x, log_density = grid, dist.Normal(0.5, 0.1).log_prob(grid)
for observation in y:
    x = 4 * x * (1 - x)
    log_density = log_density + dist.Normal(x, 0.2).log_prob(observation)
mass = log_density.softmax(0)

# %% [markdown]
# ## Two samplers
#
# pCN needs no gradient and runs its chains as one batch. Its proposals keep the prior, so with a
# large `beta` they leap between the modes. NUTS follows the gradient, and the valleys stop it.
# So compare the chains: an even split of stuck chains looks right only by luck.

# %%
pcn = pyroda.MCMCSmoother(
    partial(pyroda.PCN, beta=0.9),
    num_samples=1000 if options.quick else 8000,
    num_chains=32,
    seed=0,
)
nuts = pyroda.MCMCSmoother(
    partial(pyro.infer.NUTS, max_tree_depth=4),
    num_samples=15 if options.quick else 150,
    num_chains=2 if options.quick else 4,
    seed=0,
)
samplers = {"pCN": pcn, "NUTS": nuts}
draws = {
    name: engine.run(model, y).initial["x"].members.reshape(engine.num_chains, -1)
    for name, engine in samplers.items()
}

# %% [markdown]
# ## 4D-Var
#
# It climbs from its first guess to the nearest peak. By default that guess is the prior's centre,
# where these observations leave a small third peak. Many starts find one of the two highest.

# %%
peaks = {
    "4D-Var, 1 start": pyroda.FourDVar(seed=0).run(model, y).initial["x"].mean,
    "4D-Var, 20 starts": pyroda.FourDVar(num_starts=20, seed=0).run(model, y).initial["x"].mean,
}

# %% [markdown]
# ## Compare
#
# Half of the probability lies on each side of 0.5. A chain that mixes spends half of its time
# there; the last column gives the least and the most over the chains.

# %%
print(f"\n{'Method':<20}{'P(start < 0.5)':>16}{'Mean |start - 0.5|':>20}{'P by chain':>15}")
print(f"{'Exact':<20}{mass[grid < 0.5].sum():>16.2f}{mass @ (grid - 0.5).abs():>20.3f}")
for name, starts in draws.items():
    shares = (starts < 0.5).double().mean(1)
    span = f"{shares.min():.2f} to {shares.max():.2f}"
    print(f"{name:<20}{shares.mean():>16.2f}{(starts - 0.5).abs().mean():>20.3f}{span:>15}")

print(f"\n{'Method':<20}{'Start':>16}{'Density / highest':>20}")
for name, start in peaks.items():
    height = mass[(grid - start).abs().argmin()] / mass.max()
    print(f"{name:<20}{start:>16.3f}{height:>20.2f}")

# %%
figure, panels = plt.subplots(3, 1, figsize=(9, 7), sharex=True, layout="constrained")
for axes, title in zip(panels, [*draws, "4D-Var"], strict=True):
    axes.plot(grid, mass * len(grid), color="black", linewidth=1, label="Exact")
    axes.set(title=title, ylabel="Density", xlim=(0.2, 0.8))
style = {"bins": 150, "range": (0.2, 0.8), "density": True, "alpha": 0.7}
panels[0].hist(draws["pCN"].flatten(), label=f"{pcn.num_chains} chains", **style)
labels = [f"Chain {number + 1}" for number in range(nuts.num_chains)]
panels[1].hist(list(draws["NUTS"]), stacked=True, label=labels, **style)
for (name, start), color in zip(peaks.items(), ("C3", "C2"), strict=True):
    panels[2].axvline(start, color=color, linestyle="--", label=name)
panels[2].set_xlabel("Start (the truth is 0.3)")
for axes in panels:
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize="small", frameon=False)
figure.savefig(options.output, dpi=130)
print(f"\nSaved {options.output}")
