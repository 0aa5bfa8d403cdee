"""The log likelihood of a larger linear model."""

from benchmarks import linear

ROW = linear.row("likelihood", 40, 20, 1_000)
