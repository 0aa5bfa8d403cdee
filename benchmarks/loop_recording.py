"""What recording a plain loop costs, against one plain run of it, at two lengths."""

import time
import tracemalloc
import warnings

import pyro
import pyro.distributions as dist
import torch

import pyroda


def model(y):
    x = pyro.sample("x_0", dist.Normal(0.0, 1.0))
    for t in range(1, len(y) + 1):
        x = pyro.sample(f"x_{t}", dist.Normal(0.9 * x, 0.5))
        pyro.sample(f"y_{t}", dist.Normal(x, 1.0), obs=y[t - 1])


def seconds(call, repeats=5):
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        call()
        times.append(time.perf_counter() - start)
    return sorted(times)[repeats // 2]


def peak_mebibytes(call):
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 2**20


def measure(num_steps):
    y = torch.randn(num_steps, dtype=torch.float64)

    def filtered():
        pyroda.KalmanFilter().run(model, y)

    filtered()
    plain, whole = seconds(lambda: model(y)), seconds(filtered)
    cells = (
        f"{plain:.3f} s | {whole:.3f} s | {whole / plain:.2f} | {peak_mebibytes(filtered):.1f} MiB"
    )
    print(f"| {num_steps:,} | {cells} |")


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "trying to observe a value outside of inference")
    torch.set_default_dtype(torch.float64)
    print("| Steps | Plain run | `KalmanFilter().run` | Ratio | Peak Python memory |")
    print("|---:|---:|---:|---:|---:|")
    measure(1_000)
    measure(10_000)
