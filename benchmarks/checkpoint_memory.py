"""The memory of a gradient through the EnKF, with and without checkpoints, at two lengths."""

import os
import subprocess
import sys

import pyro
import torch

import pyroda
from benchmarks import memory


def gradient(num_steps, checkpoint):
    forcing = torch.tensor(8.0, dtype=torch.float64, requires_grad=True)
    model = pyroda.systems.lorenz96(
        200, forcing=forcing, observed=range(0, 200, 10), process_covariance_rate=1.0
    )
    y = torch.randn(num_steps, 20, dtype=torch.float64)
    engine = pyroda.EnKF(200, checkpoint=checkpoint, seed=0, compile=True)

    def loss(y):
        return pyro.poutine.trace(engine(model)).get_trace(y).log_prob_sum()

    loss(y[:8]).backward()  # loads and compiles what is needed, which is not the run's memory
    return memory.added_mebibytes(lambda: loss(y).backward())


def in_own_process(num_steps, checkpoint):
    command = [
        sys.executable,
        "-m",
        "benchmarks.checkpoint_memory",
        str(num_steps),
        str(checkpoint),
    ]
    return float(subprocess.check_output(command, env=os.environ | memory.ENVIRONMENT))


if __name__ == "__main__" and len(sys.argv) > 1:
    print(gradient(int(sys.argv[1]), sys.argv[2] == "True"))
elif __name__ == "__main__":
    print("| Checkpoints | 400 steps | 4,000 steps | Ratio |\n|---|---:|---:|---:|")
    for checkpoint in (False, True):
        short, long = (in_own_process(count, checkpoint) for count in (400, 4000))
        print(f"| {checkpoint} | {short:.0f} MiB | {long:.0f} MiB | {long / short:.1f} |")
