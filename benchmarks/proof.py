"""What proving the recording adds to a warm call, for a short scan and a long one."""

from statistics import median
from time import perf_counter
from unittest.mock import patch

import pyroda
from benchmarks import nile
from pyroda.frontend.scan_steps import ScanRecorder
from pyroda.tracing.snapshot import Snapshot

REPEATS = 41


def measure(num_steps):
    """Median seconds of the whole call, and of its untaped runs and snapshots of Python state."""
    import pyro

    model, y = nile.scanned(nile.make_data(100))
    known = pyro.condition(model, {"drift": y.new_tensor(38.0), "noise": y.new_tensor(123.0)})
    y, spent, calls = y.repeat(num_steps // len(y)), [], []

    def timed(function):
        def wrapper(*args, **kwargs):
            start = perf_counter()
            result = function(*args, **kwargs)
            spent[-1] += perf_counter() - start
            return result

        return wrapper

    with (
        patch.object(ScanRecorder, "_check", timed(ScanRecorder._check)),
        patch.object(Snapshot, "__init__", timed(Snapshot.__init__)),
    ):
        for _ in range(REPEATS):
            spent.append(0.0)
            start = perf_counter()
            pyroda.KalmanFilter(compile=True).run(known, y)
            calls.append(perf_counter() - start)
    return median(calls), median(spent)


if __name__ == "__main__":
    print("| Steps | Warm call | Of which the proof |\n|---:|---:|---:|")
    for num_steps in (100, 10_000, 1_000_000):
        call, proof = measure(num_steps)
        print(f"| {num_steps:,} | {1e3 * call:.1f} ms | {1e3 * proof:.1f} ms |")
