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

from benchmarks.row import load_row

BURST_SECONDS = 0.1


def peak_mebibytes() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (2**20 if sys.platform == "darwin" else 2**10)


def main(row_name: str, index: str, data_path: str, answer_path: str) -> None:
    # Whatever a library prints must not be taken for a reply.
    replies = os.fdopen(os.dup(sys.stdout.fileno()), "w")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())

    call = load_row(row_name).contestants[int(index)].prepare(dict(np.load(data_path)))
    for count, _ in enumerate(sys.stdin):
        # A short call is repeated, or it would find its caches emptied by the other contestants.
        times, began = [], time.perf_counter()
        while not times or (count and time.perf_counter() - began < BURST_SECONDS):
            start = time.perf_counter()
            answer = call()
            times.append(time.perf_counter() - start)
        if count == 0:
            np.savez(answer_path, **answer)
        seconds, work = median(times), float(answer.get("work", 1))
        del answer
        print(json.dumps([seconds, work, peak_mebibytes()]), file=replies, flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
