"""The four scales of a trend and a 12-month season, fitted to monthly CO₂ at Mauna Loa.

The 13 states are the level, the slope and the last 11 seasonal effects.
"""

from benchmarks import fitting
from benchmarks.row import Contestant, Row

PERIOD = 12
# The mean and deviation of each scale's logarithm.
PRIORS = {"noise": (-2.0, 2.0), "level": (-2.0, 2.0), "slope": (-4.0, 2.0), "season": (-4.0, 2.0)}
START = [315.0] + [0.0] * PERIOD
START_SCALES = [10.0, 1.0] + [5.0] * (PERIOD - 1)


def make_data(num_steps):
    from statsmodels.datasets import co2

    return {"y": co2.load_pandas().data["co2"].resample("MS").mean().to_numpy()[:num_steps]}


def prepare_pyroda(data):
    import pyro
    import pyro.distributions as dist
    import torch

    import pyroda

    torch.set_default_dtype(torch.float64)
    transition = torch.diag(torch.ones(PERIOD), -1)
    transition[:3] = 0
    transition[0, :2], transition[1, 1], transition[2, 2:] = 1, 1, -1
    shocked = torch.eye(PERIOD + 1, 3)
    start = dist.Normal(torch.tensor(START), torch.tensor(START_SCALES)).to_event(1)

    def model(y):
        noise, *others = (pyro.sample(name, dist.LogNormal(*own)) for name, own in PRIORS.items())
        scales = torch.stack(others)

        def step(x, y_t):
            shocks = pyro.sample("shocks", dist.Normal(0.0, scales).to_event(1))
            x = pyro.deterministic("x", transition @ x + shocked @ shocks)
            pyro.sample("y", dist.Normal(x[0] + x[2], noise), obs=y_t)
            return x

        return pyroda.scan(step, lambda: pyro.sample("x", start), y)

    return fitting.pyroda_call(model, torch.tensor(data["y"]), list(PRIORS))


def prepare_statsmodels(data):
    components = {"level": "local linear trend", "seasonal": PERIOD}
    priors = list(PRIORS.values())
    return fitting.statsmodels_call(data["y"], priors, START, START_SCALES, **components)


CONTESTANTS = [
    Contestant("pyroda", prepare_pyroda),
    Contestant("statsmodels", prepare_statsmodels, "statsmodels"),
]
ROW = Row("Fit of trend and season, CO₂, 13 states", 526, make_data, CONTESTANTS, fitting.check)
