"""One training step through an EnKF whose dynamics are a network: the loss and its gradient."""

import math
from itertools import pairwise

import numpy as np

from benchmarks.row import Contestant, Row, engine_options

NUM_STATES, NUM_SENSORS, NUM_SERIES, NUM_MEMBERS = 16, 8, 32, 32
WIDTHS = (NUM_STATES, 128, 128, NUM_STATES)
TIME_STEP, FORCING, PROCESS_SCALE, SENSOR_SCALE = 0.1, 5.0, 0.3, 0.5


def make_data(num_steps):
    """Rotations under a forcing that the network has yet to learn, so its gradient is not noise."""
    generator = np.random.default_rng(0)
    mixing = generator.normal(size=(NUM_STATES, NUM_STATES)) / NUM_STATES**0.5
    rates = mixing - mixing.T - np.eye(NUM_STATES)
    x = generator.normal(size=(NUM_SERIES, NUM_STATES))
    y = SENSOR_SCALE * generator.normal(size=(num_steps, NUM_SERIES, NUM_SENSORS))
    for observation in y:
        x = x + TIME_STEP * (x @ rates + FORCING) + PROCESS_SCALE * generator.normal(size=x.shape)
        observation += x[:, :NUM_SENSORS]
    return {"y": y.astype(np.float32)}


def training_step(data, device, make_likelihood):
    import torch

    torch.manual_seed(0)
    layers = [part for own in pairwise(WIDTHS) for part in (torch.nn.Linear(*own), torch.nn.Tanh())]
    network = torch.nn.Sequential(*layers[:-1]).to(device)
    log_likelihood = make_likelihood(lambda x: x + TIME_STEP * network(x))
    y = torch.tensor(data["y"], device=device)

    def call():
        loss = -log_likelihood(y).sum() / y.numel()
        gradients = torch.autograd.grad(loss, list(network.parameters()))
        gradient = torch.cat([own.flatten() for own in gradients])
        return {"loss": loss.item(), "gradient": gradient.cpu().numpy()}

    return call


def prepare_pyroda(data, device=None):
    import pyro
    import pyro.distributions as dist

    import pyroda

    def make_likelihood(advance):
        def step(x, y_t):
            x = pyro.sample("x", dist.Normal(advance(x), PROCESS_SCALE).to_event(1))
            pyro.sample("y", dist.Normal(x[..., :NUM_SENSORS], SENSOR_SCALE).to_event(1), obs=y_t)
            return x

        def model(y):
            start = dist.Normal(y.new_zeros(NUM_STATES), 1.0).to_event(1)
            with pyro.plate("series", NUM_SERIES):
                pyroda.scan(step, lambda: pyro.sample("x", start), y)

        engine = pyroda.EnKF(NUM_MEMBERS, **engine_options(device))
        return lambda y: engine.run(model, y).log_likelihood

    return training_step(data, device, make_likelihood)


def prepare_torch(data, device=None):
    import torch

    def log_likelihood(advance, y):
        noise = SENSOR_SCALE**2 * torch.eye(NUM_SENSORS, device=device)
        x = torch.randn(NUM_SERIES, NUM_MEMBERS, NUM_STATES, device=device)
        total = -0.5 * math.log(2 * math.pi) * y.numel()
        for y_t in y:
            x = advance(x) + PROCESS_SCALE * torch.randn_like(x)
            anomalies = x - x.mean(1, keepdim=True)
            cross = anomalies[..., :NUM_SENSORS].mT @ anomalies / (NUM_MEMBERS - 1)
            # The _ex form does not wait for an accelerator to report errors.
            root = torch.linalg.cholesky_ex(cross[..., :NUM_SENSORS] + noise).L
            residuals = y_t[:, None] - x[..., :NUM_SENSORS]
            shifts = SENSOR_SCALE * torch.randn_like(residuals)
            perturbed = residuals + shifts - shifts.mean(1, keepdim=True)
            solved = torch.cholesky_solve(perturbed.mT, root).mT
            x = x + solved @ cross
            distance = (perturbed.mean(1) * solved.mean(1)).sum()
            total = total - distance / 2 - root.diagonal(dim1=-2, dim2=-1).log().sum()
        return total

    return training_step(data, device, lambda advance: lambda y: log_likelihood(advance, y))


def check(data, ours, theirs):
    """Each side draws its own noise. Two runs of either differ by 0.5% in the loss of 50 rows, and
    by 30% in the gradient; unrelated gradients would differ by 140%.
    """
    np.testing.assert_allclose(ours["loss"], theirs["loss"], rtol=0.2 / len(data["y"]) ** 0.5)
    gap = np.linalg.norm(ours["gradient"] - theirs["gradient"]) / np.linalg.norm(theirs["gradient"])
    assert gap < 0.55, f"The gradients differ by {gap:.0%}."


ROW = Row(
    title=f"Neural EnKF, loss and gradient, {NUM_SERIES} series, {NUM_MEMBERS} members",
    num_steps=50,
    make_data=make_data,
    contestants=[
        Contestant("pyroda", prepare_pyroda, portable=True),
        Contestant("torch loop", prepare_torch, portable=True),
    ],
    check=check,
    repeats=11,
    precision="float32",
)
