# %% [markdown]
# # An outside simulator, run online with restarts
#
# The dynamics need not be written in torch, and the data need not all be there at the start. Here
# a NumPy simulator carries smoke round a ring, and observations arrive in batches. Between batches
# the filter lives only in a file, yet it ends exactly where an unbroken run does.
#
# Run it with `python tutorials/online.py`, or open it as a notebook.

# %%
import argparse
import itertools
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pyro
import pyro.distributions as dist
import torch

import pyroda

parser = argparse.ArgumentParser(description="A NumPy simulator, filtered with restarts.")
parser.add_argument("--quick", action="store_true", help="use short batches")
parser.add_argument("--output", type=Path, default=Path("online.png"), help="the figure")
options = parser.parse_args(None if "__file__" in globals() else [])  # a notebook has no __file__
options.output.parent.mkdir(parents=True, exist_ok=True)
torch.set_default_dtype(torch.float64)

# %% [markdown]
# ## The simulator
#
# `pyroda.external` lets a step call any function of NumPy arrays. With `batched=True` it gets the
# whole ensemble at once, members first. Nothing can differentiate through it, so it suits ensemble
# and particle filters. It should draw no random numbers: noise belongs in `pyro.sample`, where a
# restart can carry it on.

# %%
CELLS, SENSORS = 24, slice(0, None, 6)


def blow(smoke):
    for _ in range(4):
        upwind = np.roll(smoke, 1, axis=-1)
        smoke = smoke + 0.2 * (upwind - smoke) - 0.002 * smoke * np.abs(smoke)
    return smoke


def ring(y, simulator=blow):
    move = pyroda.external(simulator, batched=True)

    def init():
        return pyro.sample("x", dist.Normal(torch.zeros(CELLS), 2.0).to_event(1))

    def step(x, y_t):
        x = pyro.sample("x", dist.Normal(move(x), 0.3).to_event(1))
        pyro.sample("y", dist.Normal(x[SENSORS], 0.3).to_event(1), obs=y_t)
        return x

    return pyroda.scan(step, init, y)


BATCH = 10 if options.quick else 40
twin = pyroda.simulate(ring, torch.zeros(4 * BATCH, 4), seed=0)
batches = twin["y"].split(BATCH)

# %% [markdown]
# ## One batch at a time
#
# `resume` takes the last result and the new observations alone. `save` writes the ensemble and the
# state of the random generator, and `load` reads them back. Nothing else passes between the calls
# below, so each could be a new process, started whenever data arrive.

# %%
scratch = tempfile.TemporaryDirectory()
folder = Path(scratch.name)


def assimilate(observations, file):
    engine = pyroda.EnKF(100, seed=1)
    if file.exists():
        posterior = engine.resume(pyroda.load(file), ring, observations)
    else:
        posterior = engine.run(ring, observations)
    posterior.save(file)
    return posterior


pieces = [assimilate(observations, folder / "state.pyroda") for observations in batches]

# %% [markdown]
# ## Surviving a crash
#
# With `autosave`, one long run saves itself as it goes: by default every minute, and here as often
# as it can, about twice a second. We make the simulator fail part of the way through. The file then
# says how many rows were saved, which depends on timing, and `resume` does the others.

# %%
calls = itertools.count()


def unreliable(smoke):
    if next(calls) > 2.5 * BATCH:
        raise OSError("the power failed")
    return blow(smoke)


file = folder / "autosave.pyroda"
try:
    pyroda.EnKF(100, seed=1, autosave=file, autosave_seconds=0).run(ring, twin["y"], unreliable)
except OSError as error:
    print(f"The run stopped: {error}")

before = pyroda.load(file)
after = pyroda.EnKF(100, seed=1).resume(before, ring, twin["y"][before.num_steps :])
print(f"The file held {before.num_steps} of {len(twin['y'])} rows")

# %% [markdown]
# ## Check against the unbroken run

# %%
unbroken = pyroda.EnKF(100, seed=1).run(ring, twin["y"])
runs = {"Unbroken": [unbroken], "In four batches": pieces, "Crashed and resumed": [before, after]}
print(f"\n{'Run':<22}{'RMSE':>8}{'Log likelihood':>16}{'Largest difference':>20}")
for name, parts in runs.items():
    mean = torch.cat([part["x"].mean for part in parts])
    likelihood = sum(part.log_likelihood for part in parts)
    error, difference = pyroda.diagnostics.rmse(mean, twin["x"]), mean - unbroken["x"].mean
    print(f"{name:<22}{error:>8.3f}{likelihood:>16.3f}{difference.abs().max():>20.1e}")
    torch.testing.assert_close(mean, unbroken["x"].mean)
scratch.cleanup()

# %%
figure, (top, bottom) = plt.subplots(2, 1, figsize=(9, 6), sharex=True, layout="constrained")
pyroda.plot.space_time(unbroken, "x", ax=top)
top.set(title="The estimated smoke, as a departure from its usual level", xlabel="", ylabel="Cell")
for number, piece in enumerate(pieces):
    steps, x = np.arange(BATCH) + number * BATCH, piece["x"]
    low, high = x.quantile([0.025, 0.975])[..., 3]
    bottom.fill_between(steps, low, high, color=f"C{number}", alpha=0.2, linewidth=0)
    bottom.plot(steps, x.mean[:, 3], f"C{number}", linewidth=3, label=f"Batch {number + 1}")
bottom.plot(unbroken["x"].mean[:, 3], color="black", linewidth=0.8, label="Unbroken")
bottom.plot(twin["x"][:, 3], ".", color="0.3", markersize=3, label="Truth")
bottom.set(title="Cell 3, which has no sensor, with 95% bands", xlabel="Step", ylabel="Smoke")
bottom.margins(y=0.2)
bottom.legend(loc="upper center", ncols=6, fontsize="small", frameon=False)
figure.savefig(options.output, dpi=130)
print(f"\nSaved {options.output}")
