"""Time and memory for each rank of a sharded LETKF, on Lorenz-96 with every variable observed.

Run ``python -m benchmarks.ranks``. It starts ``torchrun`` itself, with one thread a rank.
"""

from __future__ import annotations

import argparse
import os
import resource
import socket
import subprocess
import sys
import time

import torch
import torch.distributed as dist

import pyroda
from benchmarks.million import HALF_WIDTH, NUM_MEMBERS
from pyroda.distributed import Sharded, initialize

_WARM_UP_SIZE = 2000


def peak_mebibytes() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (2**20 if sys.platform == "darwin" else 2**10)


def assimilate(size: int, num_steps: int, sharded: bool) -> tuple[float, float]:
    """The seconds of one ``run``, and the RMSE of its last step."""
    start = 4 * torch.randn(size, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    model = pyroda.systems.lorenz96(size, initial_mean=start, initial_covariance=1.0)
    twin, ring = pyroda.simulate(model, start.new_zeros(num_steps, size), seed=0), range(size)
    near = pyroda.Localization(HALF_WIDTH, ring, ring, period=size)
    engine = pyroda.LETKF(NUM_MEMBERS, inflation=1.04, localization=near, seed=1, progress=False)
    dist.barrier()
    started = time.perf_counter()
    posterior = (Sharded(engine) if sharded else engine).run(model, twin["y"])
    seconds = time.perf_counter() - started
    return seconds, float(pyroda.diagnostics.rmse(posterior["x"], twin["x"], burn_in=num_steps - 1))


def measure(size: int, num_steps: int, engine: str) -> None:
    """Print the row of the slowest and the largest rank."""
    initialize("cpu")
    assimilate(_WARM_UP_SIZE, num_steps, engine != "LETKF")  # loads Numba
    idle = peak_mebibytes()
    seconds, error = assimilate(size, num_steps, engine != "LETKF")
    worst = torch.tensor([seconds, peak_mebibytes(), peak_mebibytes() - idle])
    dist.all_reduce(worst, dist.ReduceOp.MAX)
    if dist.get_rank() == 0:
        cells = "{:.1f} | {:.0f} | {:.0f}".format(*worst.tolist())
        print(f"| `{engine}` | {dist.get_world_size()} | {cells} | {error:.10f} |")


def launch(ranks: int, *arguments: str) -> None:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = "--master-addr=127.0.0.1", f"--master-port={probe.getsockname()[1]}"
    torchrun = sys.executable, "-m", "torch.distributed.run", f"--nproc-per-node={ranks}"
    command = [*torchrun, *address, "-m", "--", "benchmarks.ranks", *arguments]
    subprocess.run(command, env=os.environ | {"OMP_NUM_THREADS": "1"}, check=True)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.ranks", description=__doc__)
    parser.add_argument("--size", type=int, default=200_000)
    parser.add_argument("--steps", type=int, default=4)
    parser.add_argument("--engine", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.engine:
        measure(options.size, options.steps, options.engine)
        return
    print("| Engine | Ranks | Seconds | Peak MiB a rank | Of which for the run | Last RMSE |")
    print("|---|---:|---:|---:|---:|---:|", flush=True)
    for engine, ranks in (("LETKF", 1), ("Sharded(LETKF)", 1), ("Sharded(LETKF)", 2)):
        launch(ranks, f"--size={options.size}", f"--steps={options.steps}", f"--engine={engine}")


if __name__ == "__main__":
    main()
