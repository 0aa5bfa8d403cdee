# %% [markdown]
# # Forecast, filter and reanalysis: carbon dioxide at Mauna Loa
#
# One model answers three questions about a week. The *forecast* uses the observations before it,
# the *filter* adds its own, and the *reanalysis*, or smoother, uses the later ones too. They differ
# most where observations are missing.
#
# The weekly observations are those of Keeling and Whorf (2004; public domain), as statsmodels ships
# them: `pip install statsmodels`. Run `python tutorials/co2.py`, or open it as a notebook.

# %%
import argparse
import math
from pathlib import Path

import matplotlib.pyplot as plt
import pyro
import pyro.distributions as dist
import torch
from statsmodels.datasets import co2

import pyroda

parser = argparse.ArgumentParser(description="Forecast, filter and reanalysis of weekly CO2.")
parser.add_argument("--quick", action="store_true", help="use only the last 12 years")
parser.add_argument("--output", type=Path, default=Path("co2.png"), help="the figure")
options = parser.parse_args(None if "__file__" in globals() else [])  # a notebook has no __file__
options.output.parent.mkdir(parents=True, exist_ok=True)
torch.set_default_dtype(torch.float64)

# %% [markdown]
# ## The data
#
# A pandas Series, with NaN for the weeks that were missed. To have something to check against,
# we also hide the whole of 1996 and hold back the last two years.

# %%
record = co2.load_pandas().data["co2"].loc["1990" if options.quick else "1958" :]
y, future = record.loc[:"1999"].copy(), record.loc["2000":]
hidden = record.loc["1996"]
y.loc["1996"] = math.nan
print(f"{len(y)} weeks, of which {y.isna().sum()} are missing or hidden")

# %% [markdown]
# ## The model
#
# The state has six numbers: a level, its slope, and two points that circle once and twice a year.
# An observation is the level plus the first coordinate of each point. Four noise levels are
# unknown.


# %%
def rotation(turns_per_year):
    angle = 2 * math.pi * turns_per_year * 7 / 365.25
    return torch.tensor([[math.cos(angle), math.sin(angle)], [-math.sin(angle), math.cos(angle)]])


ONE_WEEK = torch.block_diag(torch.tensor([[1.0, 1.0], [0.0, 1.0]]), rotation(1), rotation(2))


def carbon(y):
    level = pyro.sample("level_noise", dist.LogNormal(-3.0, 1.5))
    slope = pyro.sample("slope_noise", dist.LogNormal(-8.0, 1.5))
    season = pyro.sample("season_noise", dist.LogNormal(-5.0, 1.5))
    noise = pyro.sample("observation_noise", dist.LogNormal(-1.0, 1.5))
    scales = torch.stack([level, slope, season, season, season, season])

    def init():
        mean = torch.tensor([340.0, 0.0, 0.0, 0.0, 0.0, 0.0])
        deviation = torch.tensor([30.0, 0.1, 3.0, 3.0, 3.0, 3.0])
        return pyro.sample("x", dist.Normal(mean, deviation).to_event(1))

    def step(x, y_t):
        x = pyro.sample("x", dist.Normal(ONE_WEEK @ x, scales).to_event(1))
        ppm = pyro.deterministic("ppm", x[0] + x[2] + x[4])
        pyro.sample("y", dist.Normal(ppm, noise), obs=y_t)
        return x

    return pyroda.scan(step, init, y)


# %% [markdown]
# ## Fit the noise levels, then ask the three questions
#
# The Series goes straight into `run`, and its dates come back on the results.

# %%
fit = pyroda.MAP(marginalize=pyroda.KalmanFilter(), seed=0).run(carbon, y)
print(", ".join(f"{name} {value:.2g}" for name, value in fit.parameters.items()))

known = pyro.condition(carbon, fit.parameters)
filtered = pyroda.KalmanFilter().run(known, y)
smoothed = pyroda.KalmanSmoother().run(known, y)
ahead = filtered.forecast(len(future))

# %% [markdown]
# ## Compare
#
# In the gap the filter has nothing to add to the forecast, and its doubt grows until the
# observations return. The reanalysis is held at both ends. Errors are against observations, so they
# include the observations' own noise; the deviations are those of the concentration itself. One gap
# is close to one draw of the error, so a narrower band need not mean a smaller error in this
# particular year.

# %%
gap = torch.tensor(y.index.isin(hidden.index))
rows = {
    "Forecast, hidden year": (filtered.predicted["ppm"], gap, hidden),
    "Filter, hidden year": (filtered["ppm"], gap, hidden),
    "Reanalysis, hidden year": (smoothed["ppm"], gap, hidden),
    "Forecast, next two years": (ahead["ppm"], slice(None), future),
}
print(f"\n{'In ppm':<26}{'RMSE':>8}{'Deviation':>11}")
for name, (estimate, weeks, observations) in rows.items():
    error = (estimate.mean[weeks] - torch.tensor(observations.to_numpy())).square().nanmean().sqrt()
    print(f"{name:<26}{error:>8.2f}{estimate.stddev[weeks].mean():>11.2f}")

# %%
figure, (top, bottom) = plt.subplots(2, 1, figsize=(9, 6.5), sharex=True, layout="constrained")
smoothed.plot("ppm", ax=top, observations=y)
ahead.plot("ppm", ax=top)
for observations, label in ((hidden, "Withheld observations"), (future, None)):
    top.plot(observations, "x", color="C3", markersize=3, label=label)
top.set(title="Reanalysis and forecast, with 95% bands", ylim=(355, 378))
top.set(xlabel="", ylabel="CO$_2$ (ppm)")
top.legend(loc="upper left", ncols=2, fontsize="small", frameon=False)
bottom.plot(filtered.time, filtered.predicted["ppm"].stddev, "C2", label="Forecast, one week ahead")
bottom.plot(filtered.time, filtered["ppm"].stddev, "C4--", label="Filter")
bottom.plot(smoothed.time, smoothed["ppm"].stddev, "C0", label="Reanalysis")
bottom.plot(ahead.time, ahead["ppm"].stddev, "C1", label="Forecast from the end of 1999")
bottom.set(title="Uncertainty", xlabel="Year", ylabel="Standard deviation (ppm)")
bottom.set(xlim=(record.loc["1995"].index[0], record.index[-1]))
bottom.set(ylim=(0, 1.3 * float(ahead["ppm"].stddev.max())))
bottom.legend(loc="upper left", ncols=2, fontsize="small", frameon=False)
figure.savefig(options.output, dpi=130)
print(f"\nSaved {options.output}")
