# %% [markdown]
# # Learning the dynamics: a filter inside a training loop
#
# A small neural network learns the Lorenz-63 system from noisy observations alone. It never sees a
# true state: the ensemble filter's likelihood is the loss, and its gradient trains the network
# and both noise levels.
#
# Run it with `python tutorials/training.py`, adding `--device cuda` for a GPU.

# %%
import argparse
import time
from pathlib import Path

import matplotlib.pyplot as plt
import pyro
import pyro.distributions as dist
import torch
from torch.utils.data import DataLoader

import pyroda

parser = argparse.ArgumentParser(description="Learn Lorenz-63 through a filter.")
parser.add_argument("--quick", action="store_true", help="train briefly: a check, not an answer")
parser.add_argument("--device", default="cpu")
parser.add_argument("--output", type=Path, default=Path("training.png"))
options = parser.parse_args(None if "__file__" in globals() else [])
pyro.set_rng_seed(0)

# %% [markdown]
# ## The data
#
# One long run, read every 0.05 time units with noise of deviation 1. The first part is cut into
# short series to train on; the rest is held out.

# %%
LENGTH, NUM_SERIES, HELD_OUT = (10, 16, 60) if options.quick else (25, 160, 600)
system = pyroda.systems.lorenz63(
    time_step=0.025, steps_per_observation=2, observation_covariance=1.0
)
data = pyroda.simulate(system, torch.zeros(LENGTH * NUM_SERIES + HELD_OUT, 3), seed=0)
observations, truth = data["y"].to(options.device), data["x"].to(options.device)
series = observations[:-HELD_OUT].reshape(NUM_SERIES, LENGTH, 3)
center, spread = series.mean((0, 1)), series.std((0, 1))

# %% [markdown]
# ## The model
#
# An ordinary `torch.nn.Module` whose `forward` is a Pyro model. A plate makes the series of a
# minibatch one batch for the filter.


# %%
class NeuralDynamics(torch.nn.Module):
    def __init__(self, width=48):
        super().__init__()
        self.network = torch.nn.Sequential(
            torch.nn.Linear(3, width),
            torch.nn.Tanh(),
            torch.nn.Linear(width, width),
            torch.nn.Tanh(),
            torch.nn.Linear(width, 3),
        )
        self.log_process_noise = torch.nn.Parameter(torch.full((3,), 0.5))
        self.log_observation_noise = torch.nn.Parameter(torch.full((3,), 0.5))

    def forward(self, y):
        def step(x, y_t):
            moved = x + spread * self.network((x - center) / spread)
            x = pyro.sample("x", dist.Normal(moved, self.log_process_noise.exp()).to_event(1))
            pyro.sample("y", dist.Normal(x, self.log_observation_noise.exp()).to_event(1), obs=y_t)
            return x

        def init():
            return pyro.sample("x", dist.Normal(center, spread).to_event(1))

        pyroda.scan(step, init, y)


def minibatch(y):
    with pyro.plate("series", y.shape[1]):
        model(y)


model = NeuralDynamics().to(options.device)

# %% [markdown]
# ## Training

# %%
engine, epochs = pyroda.EnKF(24, progress=False), 1 if options.quick else 100
loader = DataLoader(series, batch_size=8, shuffle=True)
optimizer = torch.optim.Adam(model.parameters(), lr=0.01)
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, epochs, eta_min=1e-4)
losses, start = [], time.perf_counter()
for epoch in range(epochs):
    total = 0.0
    for batch in loader:
        optimizer.zero_grad()
        loss = -engine.run(minibatch, batch.transpose(0, 1)).log_likelihood.mean() / LENGTH
        loss.backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step()
        total += loss.detach()
    schedule.step()
    losses.append(float(total) / len(loader))
    if (epoch + 1) % 20 == 0:
        print(f"epoch {epoch + 1:>3}  loss {losses[-1]:.3f}  {time.perf_counter() - start:.0f} s")
learned = ", ".join(f"{value:.2f}" for value in model.log_observation_noise.detach().exp())
print(f"Learned observation noise: {learned} (the truth is 1)")

# %% [markdown]
# ## Forecasts on held-out data

# %%
with torch.no_grad():
    skill = pyroda.diagnostics.forecast_skill(
        model,
        pyroda.EnKF(100, seed=0),
        observations[-HELD_OUT:],
        truth=truth[-HELD_OUT:],
        max_lead=20,
        burn_in=10,
        num_origins=3 if options.quick else 55,
    )
print(f"\n{'Lead':>6}{'Learned':>10}{'Persistence':>14}{'Climatology':>14}")
for row in (0, 4, 9, 19):
    errors = skill.error[row], skill.persistence_error[row], skill.climatology_error[row]
    print("{:>6.2f}{:>10.2f}{:>14.2f}{:>14.2f}".format(0.05 * (row + 1), *errors))

# %%
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
left.plot(range(1, epochs + 1), losses)
left.set(xlabel="Epoch", ylabel="Negative log likelihood per step", title="Training")
leads = 0.05 * skill.leads.cpu()
right.plot(leads, skill.error.cpu(), label="Learned model")
right.plot(leads, skill.persistence_error.cpu(), "--", label="Persistence")
right.plot(leads, skill.climatology_error.cpu(), ":", label="Climatology")
right.set(xlabel="Lead, in time units", ylabel="RMSE", title="Held-out forecasts")
right.margins(y=0.2)
right.set_ylim(bottom=0)
right.legend(loc="upper center", ncols=3, fontsize="small", frameon=False)
options.output.parent.mkdir(parents=True, exist_ok=True)
figure.savefig(options.output, dpi=130)
print(f"Saved {options.output}")
