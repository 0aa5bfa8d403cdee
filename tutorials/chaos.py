# %% [markdown]
# # Tracking chaos with an ensemble
#
# In a chaotic system a small error grows until the forecast is worthless. An ensemble filter
# stops that, and corrects even what it does not read, because its members show which variables
# err together. With too few members they also show links that are not there, and localization is
# the cure.
#
# Run it with `python tutorials/chaos.py`, or open it as a notebook.

# %%
import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import torch

import pyroda
from pyroda import diagnostics, plot, systems

parser = argparse.ArgumentParser(description="Ensemble filters on the Lorenz systems.")
parser.add_argument("--quick", action="store_true", help="take few steps: a check, not an answer")
parser.add_argument("--output", type=Path, default=Path("chaos.png"), help="the figure")
options = parser.parse_args(None if "__file__" in globals() else [])  # a notebook has no __file__
options.output.parent.mkdir(parents=True, exist_ok=True)
torch.set_default_dtype(torch.float64)
STEPS, BURN_IN = (120, 60) if options.quick else (500, 100)

# %% [markdown]
# ## Lorenz-63: three variables from two sums
#
# The sensors read x + y and y + z, so no one observation fixes the state. The dynamics supply the
# rest. For contrast, the free run is the same filter with every observation missing.

# %%
butterfly = systems.lorenz63(
    observation_matrix=[[1.0, 1.0, 0.0], [0.0, 1.0, 1.0]], steps_per_observation=10
)
small = pyroda.simulate(butterfly, torch.zeros(STEPS, 2), seed=0)
engine = pyroda.EnKF(40, inflation=1.02, seed=1)
tracked = engine.run(butterfly, small["y"])
free = engine.run(butterfly, torch.full((STEPS, 2), torch.nan))

# %% [markdown]
# ## Lorenz-96: forty variables from ten members
#
# Ten members span nine directions, fewer than those in which errors grow. The global filter loses
# the truth while its spread stays small, and pyroda warns of it. The local filter analyses each
# variable with the observations near it, so each part of the ring gets nine directions of its own.

# %%
ring, places = systems.lorenz96(40), torch.arange(40)
large = pyroda.simulate(ring, torch.zeros(STEPS, 40), seed=0)
near = pyroda.Localization(7.0, state_coords=places, obs_coords=places, period=40)
unlocalized = pyroda.ETKF(10, inflation=1.04, seed=1).run(ring, large["y"])
localized = pyroda.LETKF(10, inflation=1.04, localization=near, seed=1).run(ring, large["y"])

# %% [markdown]
# ## Compare
#
# The spread is the error that a filter believes it has. In a sound filter the two are alike.

# %%
rows = {
    "Lorenz-63, free run": (free, small),
    "Lorenz-63, EnKF": (tracked, small),
    "Lorenz-96, global ETKF": (unlocalized, large),
    "Lorenz-96, local ETKF": (localized, large),
}
print(f"\n{'Run':<24}{'RMSE':>8}{'Spread':>8}")
for name, (posterior, truth) in rows.items():
    error = diagnostics.rmse(posterior["x"], truth["x"], burn_in=BURN_IN)
    print(f"{name:<24}{error:>8.2f}{diagnostics.spread(posterior['x'], burn_in=BURN_IN):>8.2f}")

# %%
figure, panels = plt.subplots(2, 2, figsize=(11, 6.5), sharey="row", layout="constrained")
for axes, (name, (posterior, truth)) in zip(panels.flat, rows.items(), strict=True):
    if truth is small:
        plot.estimate(posterior, "x", ax=axes, components=0, truth=truth)
        axes.set(xlim=(0, 120), ylim=(-22, 32), ylabel="First variable")
    else:
        plot.error_and_spread(posterior, truth, "x", ax=axes)
        axes.set(yscale="log", ylim=(0.02, 30))
    axes.set_title(name)
    axes.legend(loc="upper left", ncols=3, fontsize="small", frameon=False)
figure.savefig(options.output, dpi=130)
print(f"\nSaved {options.output}")
