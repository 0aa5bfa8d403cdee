"""Real series. statsmodels needs pandas, so a test that reads from it skips without it."""

from pathlib import Path

import numpy as np
import pytest
import torch


def nile_flow():
    """The tutorial's copy, which another test holds to that of statsmodels."""
    table = np.loadtxt(Path(__file__).parents[2] / "tutorials/data/nile.csv", delimiter=",")
    return torch.tensor(table[:, 1])


def log_gdp():
    """The series of Clark (1987)."""
    results = pytest.importorskip("statsmodels.tsa.statespace.tests.results.results_kalman_filter")
    return torch.tensor(results.uc_uni["data"]).log()
