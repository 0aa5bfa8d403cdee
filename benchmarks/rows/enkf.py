"""The perturbed-observation EnKF."""

from benchmarks import lorenz96

ROW = lorenz96.enkf_row()
