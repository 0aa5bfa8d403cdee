"""The small linear model's likelihood with a tenth of the values missing, so it never settles."""

from dataclasses import replace

import numpy as np

from benchmarks import linear

COMPLETE = linear.row("likelihood", 4, 2, 10_000)


def make_data(num_steps):
    data = COMPLETE.make_data(num_steps)
    data["y"][np.random.default_rng(1).random(data["y"].shape) < 0.1] = np.nan
    return data


ROW = replace(COMPLETE, title=f"{COMPLETE.title}, a tenth missing", make_data=make_data)
