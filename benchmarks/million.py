"""How the LETKF scales, on Lorenz-96 with every variable observed.

Run ``python -m benchmarks.million``. The exit status is 1 if a goal is missed.
"""

from __future__ import annotations

import argparse
import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

import torch

import pyroda

NUM_MEMBERS, HALF_WIDTH = 20, 7.28
MOST_GIGABYTES, MOST_TIME_RATIO = 4.0, 12.0
_WARM_UP_SIZE, _SPIN_UP_STEPS = 2000, 100


class Measurement(NamedTuple):
    seconds: float  #: of one ``run``, with recording the model and finding the neighbours
    gigabytes: float  #: the peak of the whole process
    forecast_rmse: float  #: at the last step
    analysis_rmse: float


def assimilate(size: int, num_steps: int) -> Measurement:
    generator = torch.Generator().manual_seed(0)
    start = 4 * torch.randn(size, generator=generator, dtype=torch.float64)
    for _ in range(_SPIN_UP_STEPS):
        start = pyroda.systems.rk4(pyroda.systems.lorenz96_tendency, start, 0.05)
    model = pyroda.systems.lorenz96(size, initial_mean=start, initial_covariance=1.0)
    twin = pyroda.simulate(model, start.new_zeros(num_steps, size), seed=0)
    ring = torch.arange(size)
    localization = pyroda.Localization(HALF_WIDTH, ring, ring, period=size)
    engine = pyroda.LETKF(NUM_MEMBERS, inflation=1.04, localization=localization, seed=1)
    started = time.perf_counter()
    posterior = engine.run(model, twin["y"])
    seconds = time.perf_counter() - started
    errors = [
        float(pyroda.diagnostics.rmse(marginal, twin["x"], burn_in=num_steps - 1))
        for marginal in (posterior.predicted["x"], posterior["x"])
    ]
    unit = 1 if sys.platform == "darwin" else 1024
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit
    return Measurement(seconds, peak / 1e9, *errors)


def _measure(size: int, num_steps: int) -> Measurement:
    assimilate(_WARM_UP_SIZE, num_steps)  # loading Numba would flatter the ratio of the times
    return assimilate(size, num_steps)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.million", description=__doc__)
    parser.add_argument("--size", type=int, default=1_000_000, help="the larger of the two")
    parser.add_argument("--steps", type=int, default=4)
    options = parser.parse_args()
    print("| Variables | Seconds | Peak GB | Forecast RMSE | Analysis RMSE |")
    print("|---|---|---|---|---|")
    found = []
    for size in (options.size // 10, options.size):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            found.append(process.submit(_measure, size, options.steps).result())
        print(f"| {size:,} |", " | ".join(f"{value:.2f}" for value in found[-1]), "|", flush=True)
    small, large = found
    ratio = large.seconds / small.seconds
    print(f"\nTen times the state took {ratio:.1f} times as long (goal: {MOST_TIME_RATIO:g}).")
    print(f"The peak was {large.gigabytes:.2f} GB (goal: {MOST_GIGABYTES:g}).")
    return 0 if ratio <= MOST_TIME_RATIO and large.gigabytes < MOST_GIGABYTES else 1


if __name__ == "__main__":
    sys.exit(main())
