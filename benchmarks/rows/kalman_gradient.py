"""The log likelihood of a small linear model, with its gradient in the matrices and scales."""

from benchmarks import linear

ROW = linear.row("gradient", 4, 2, 10_000)
