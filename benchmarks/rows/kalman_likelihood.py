"""The log likelihood of a small linear model."""

from benchmarks import linear

ROW = linear.row("likelihood", 4, 2, 10_000)
