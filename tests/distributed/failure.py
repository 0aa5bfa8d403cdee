"""Rank 1 fails in the way that the first argument names; the second is the timeout."""

import os
import signal
import sys
import time

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from torch.nn.parallel import DistributedDataParallel

import pyroda
import pyroda.distributed
from tests.distributed.training import Plain

FOREVER = 600


def main(fault, timeout):
    pyroda.distributed.initialize("cpu", timeout=float(timeout))
    faulty, y = torch.distributed.get_rank() == 1, torch.zeros(20, 2)

    def announce():
        print(f"fault at {time.time()}", flush=True)

    if fault == "bad batch":
        module = DistributedDataParallel(Plain(pyroda.KalmanFilter(compile=False)))
        module(y).backward()
        if faulty:
            announce()
        module(y + (torch.inf if faulty else 0)).backward()
        return

    @pyroda.external
    def simulator(x):
        if faulty and np.abs(x).min() > 5:  # only once the run is under way
            announce()
            if fault == "kill":
                os.kill(os.getpid(), signal.SIGKILL)
            if fault == "hang":
                time.sleep(FOREVER)
            raise OSError("The simulator broke.")
        return x + 1

    def model(y):
        def step(x, y_t):
            x = pyro.sample("x", dist.Normal(simulator(x), 0.01).to_event(1))
            pyro.sample("y", dist.Normal(x, 100.0).to_event(1), obs=y_t)
            return x

        start = dist.Normal(torch.zeros(2), 0.01).to_event(1)
        return pyroda.scan(step, lambda: pyro.sample("x", start), y)

    near = pyroda.Localization(1.0, [0, 1], [0, 1])
    try:
        pyroda.distributed.Sharded(pyroda.LETKF(4, localization=near)).run(model, y)
    except Exception:
        if not faulty:
            raise
        time.sleep(FOREVER)  # a program that catches the error and lives on


if __name__ == "__main__":
    main(*sys.argv[1:])
