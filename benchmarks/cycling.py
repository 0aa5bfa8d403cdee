"""Cycling 4D-Var on Lorenz-96, observed every 0.2 time units, four times in a window."""

from statistics import median

import torch

import pyroda
from benchmarks.scores.lorenz96 import SIZE, TIME_STEP, climate_covariance

WINDOW, BURN_IN, NUM_STEPS = 4, 100, 600


def scores(seed):
    """The RMSE over all rows, and over the windows' last rows, which know no later observation."""
    model = pyroda.systems.lorenz96(SIZE, time_step=TIME_STEP, steps_per_observation=4)
    twin = pyroda.simulate(model, torch.zeros(NUM_STEPS, SIZE, dtype=torch.float64), seed=seed)
    found = pyroda.FourDVar(0.02 * climate_covariance(), window=WINDOW).run(model, twin["y"])
    errors = pyroda.diagnostics.rmse(found["x"], twin["x"], burn_in=BURN_IN, per_step=True)
    return float(errors.mean()), float(errors[WINDOW - 1 :: WINDOW].mean())


if __name__ == "__main__":
    print("| Rows scored | Median RMSE | Range |\n|---|---:|---:|")
    for name, own in zip(
        ("All", "Window ends"), zip(*map(scores, range(5)), strict=True), strict=True
    ):
        print(f"| {name} | {median(own):.3f} | {min(own):.3f} to {max(own):.3f} |")
