"""The gradient of the sin map's path density: what NUTS pays for each leapfrog step.

No public call does only this, so each side uses the function that its sampler is given.
"""

import numpy as np

from benchmarks import sin_map
from benchmarks.row import Contestant, Row


def make_data(num_steps):
    return sin_map.simulate(num_steps, 1.0)


def prepare_pyroda(data):
    import torch

    import pyroda
    from pyroda.engines.objective.path import PathTarget
    from pyroda.engines.objective.path_model import PathModel
    from pyroda.engines.runtime.job import Job

    model, y = sin_map.scanned(data, 1.0)
    target = PathTarget(PathModel(pyroda.MAP(), Job(model, (y,))).space, "centered", "auto")
    path = torch.tensor([0.0, *data["truth"]])
    point = ((path - target.center) / target.spread)[None].requires_grad_()

    def call(count=1000):
        for _ in range(count):
            (gradient,) = torch.autograd.grad(target.evaluate(point, values=False)[0][0], point)
        return {"gradient": (-gradient[0] / target.spread).numpy(), "work": count}

    return call


def prepare_pyro(data):
    import pyro
    import torch
    from pyro.infer.mcmc.util import initialize_model
    from pyro.ops.integrator import potential_grad

    model, y = sin_map.scanned(data, 1.0)
    pyro.enable_validation(False)
    potential = initialize_model(model, (y,))[1]
    path = {f"x_{t}": torch.tensor(x) for t, x in enumerate([0.0, *data["truth"]])}

    def call(count=10):
        for _ in range(count):
            gradients = potential_grad(potential, path)[0]
        return {"gradient": torch.stack(list(gradients.values())).numpy(), "work": count}

    return call


def check(data, ours, theirs):
    np.testing.assert_allclose(ours["gradient"], theirs["gradient"], rtol=1e-9, atol=1e-12)


ROW = Row(
    title="Path density gradient, sin map",
    num_steps=200,
    make_data=make_data,
    contestants=[Contestant("pyroda", prepare_pyroda), Contestant("Pyro", prepare_pyro)],
    check=check,
    unit="gradient",
)
