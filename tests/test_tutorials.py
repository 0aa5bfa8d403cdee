"""The tutorials run as a user would run them."""

import os
import re
import subprocess
import sys
from pathlib import Path

import matplotlib.image
import numpy as np
from statsmodels import datasets

from tests.support.compare import assert_close

ROOT = Path(__file__).resolve().parent.parent


def run_tutorial(name, folder, *arguments):
    command = [sys.executable, ROOT / "tutorials" / name, "--quick", *arguments]
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    result = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return result.stdout


def test_nile_compares_every_engine_and_saves_a_figure(tmp_path):
    output = run_tutorial("nile.py", tmp_path, "--output", "figure.png")
    rows = re.findall(r"^(\S.*?) +\d+ \+- \d+ +(\d+) \+- (\d+)", output, re.MULTILINE)
    last_levels = {name: (int(mean), int(deviation)) for name, mean, deviation in rows}
    assert set(last_levels) >= {"Kalman smoother", "EnKF", "Particle filter", "MAP", "NUTS"}
    exact, deviation = last_levels["Kalman smoother"]
    assert all(abs(mean - exact) < deviation for mean, _ in last_levels.values())
    assert matplotlib.image.imread(tmp_path / "figure.png").std() > 0


def test_nile_data_file_holds_the_published_series():
    table = np.loadtxt(ROOT / "tutorials" / "data" / "nile.csv", delimiter=",")
    assert_close(table, datasets.nile.load_pandas().data.to_numpy())
