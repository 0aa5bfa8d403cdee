"""The log likelihood of a larger linear model, with its gradient."""

from benchmarks import linear

ROW = linear.row("gradient", 40, 20, 1_000)
