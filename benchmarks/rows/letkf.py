"""The local ETKF."""

from benchmarks import lorenz96

ROW = lorenz96.transform_row(num_members=7, inflation=1.04, local=True)
