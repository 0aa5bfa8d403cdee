"""The benchmarks' own judgement: what they count, and what they refuse to call agreement."""

import sys

import numpy as np
import pytest
from scipy.signal import lfilter

from benchmarks import __main__ as command
from benchmarks import first_wait
from benchmarks.agreement import check_equal_posteriors, effective_size
from benchmarks.measure import ROOT, Measurement
from benchmarks.row import load_row, row_names
from benchmarks.table import HEADER, format_rows


def chain(correlation, count, seed=0):
    noise = np.random.default_rng(seed).normal(size=count)
    return lfilter([(1 - correlation**2) ** 0.5], [1, -correlation], noise)


@pytest.mark.parametrize("name", row_names())
def test_a_row_has_data_and_pinned_peers(name):
    row = load_row(name)
    assert len(row.make_data(10)["y"]) == 10
    assert row.contestants[0].name == "pyroda"
    for peer in filter(None, (own.environment for own in row.contestants)):
        assert "==" in (ROOT / "benchmarks" / "peers" / f"{peer}.txt").read_text()


@pytest.mark.parametrize("correlation", [-0.3, 0.0, 0.9])
def test_effective_size_of_an_autoregression(correlation):
    expected = 50_001 * (1 - correlation) / (1 + correlation)
    assert effective_size(chain(correlation, 50_001)) == pytest.approx(expected, rel=0.15)


@pytest.mark.parametrize(
    "spoil", [lambda x: x + 0.7, lambda x: 2 * x, np.zeros_like], ids=["shifted", "wide", "stuck"]
)
def test_a_wrong_posterior_disagrees(spoil):
    ours, theirs = chain(0.5, 1000), {"scale": chain(0.5, 1000, seed=1)}
    check_equal_posteriors({}, {"scale": ours}, theirs)
    with pytest.raises(AssertionError, match="of scale"):
        check_equal_posteriors({}, {"scale": spoil(ours)}, theirs)


def test_the_table_has_ratios_of_first_and_of_warm_calls():
    rows = format_rows(
        "Job", [Measurement("pyroda", [2.0, 1.0]), Measurement("peer", [6.0, 0.004])]
    )
    assert rows.endswith("| 3.00 | 0.004 |")
    assert len({line.count("|") for line in f"{HEADER}\n{rows}".splitlines()}) == 1


def test_a_device_run_names_the_rows_that_it_skips(monkeypatch, capsys):
    asked = []

    def measure(name, device, **options):
        asked.append((name, device))
        return [Measurement("pyroda", [1.0, 1.0])]

    monkeypatch.setattr(command, "measure", measure)
    monkeypatch.setattr(sys, "argv", ["benchmarks", "--device", "cpu", "pmmh", "neural_enkf"])
    command.main()
    assert asked == [("neural_enkf", "cpu")]
    assert "accelerator: pmmh." in capsys.readouterr().out


def test_an_unusable_device_is_refused_at_once(monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["benchmarks", "--device", "abacus"])
    with pytest.raises(SystemExit):
        command.main()
    assert "torch cannot use 'abacus'" in capsys.readouterr().err


def test_the_first_wait_is_that_of_the_first_fit():
    assert "pyroda.MAP(" in first_wait.first_example()
