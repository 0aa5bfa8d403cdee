"""The symmetric square-root filter."""

from benchmarks import lorenz96

ROW = lorenz96.transform_row(num_members=24, inflation=1.02, local=False)
