"""One contestant in a process of its own.

Each line on standard input asks for one timed call, and gets one line of JSON in reply.
"""

import json
import os
import resource
import sys
import time
from statistics import median

import numpy as np

from benchmarks import memory
from benchmarks.row import load_row

BURST_SECONDS = 0.1


def peak_mebibytes() -> float:
    if sys.platform == "linux":  # where getrusage starts from the peak of the parent
        return memory.mebibytes("VmHWM")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (2**20 if sys.platform == "darwin" else 2**10)


def wait_for(device: str | None) -> None:
    """An accelerator's calls return before their work is done."""
    if device is not None:
        import torch

        if torch.device(device).type != "cpu":
            torch.accelerator.synchronize(device)


def main(
    row_name: str, index: str, data_path: str, answer_path: str, device: str | None = None
) -> None:
    # Whatever a library prints must not be taken for a reply.
    replies = os.fdopen(os.dup(sys.stdout.fileno()), "w")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())

    row, placement = load_row(row_name), {} if device is None else {"device": device}
    call = row.contestants[int(index)].prepare(dict(np.load(data_path)), **placement)
    wait_for(device)
    for count, _ in enumerate(sys.stdin):
        # A short call is repeated, or it would find its caches emptied by the other contestants.
        times, began = [], time.perf_counter()
        while not times or (count and time.perf_counter() - began < BURST_SECONDS):
            start = time.perf_counter()
            answer = call()
            wait_for(device)
            times.append((time.perf_counter() - start) / row.work(answer))
        if count == 0:
            np.savez(answer_path, **answer)
        del answer
        print(json.dumps([median(times), peak_mebibytes()]), file=replies, flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
