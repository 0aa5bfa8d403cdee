"""The smoothed means and variances of a small linear model."""

from benchmarks import linear

ROW = linear.row("smoother", 4, 2, 10_000)
