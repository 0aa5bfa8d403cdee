"""Runs the contestants of one row: first calls, then the agreement check, then warm calls."""

import json
import os
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from benchmarks.row import Contestant, load_row

ROOT = Path(__file__).resolve().parent.parent
CACHE_VARIABLES = (
    "NUMBA_CACHE_DIR",
    "PYRODA_CACHE_DIR",
    "TORCHINDUCTOR_CACHE_DIR",
    "TRITON_CACHE_DIR",
)


@dataclass
class Measurement:
    name: str
    seconds: list[float] = field(default_factory=list)  # the first call, then the warm ones
    peak_mebibytes: float = 0.0


def interpreter(contestant: Contestant, peers: Path) -> str:
    if contestant.environment is None:
        return sys.executable
    path = peers.absolute() / contestant.environment / "bin" / "python"
    if not path.exists():
        raise SystemExit(f"{contestant.name} needs {path}; `make bench` creates it.")
    return str(path)


def time_one_call(process: subprocess.Popen, measurement: Measurement) -> None:
    process.stdin.write("\n")
    process.stdin.flush()
    reply = process.stdout.readline()
    if not reply:
        raise SystemExit(f"{measurement.name} stopped without an answer; its error is above.")
    seconds, measurement.peak_mebibytes = json.loads(reply)
    measurement.seconds.append(seconds)


def measure(
    row_name: str,
    *,
    num_steps: int,
    repeats: int,
    peers: Path,
    keep_caches: bool,
    device: str | None = None,
) -> list[Measurement]:
    row = load_row(row_name)
    data = row.make_data(num_steps)
    measurements = [
        Measurement(own.name + (f" on {device if own.portable else 'cpu'}" if device else ""))
        for own in row.contestants
    ]
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        data_path = folder / "data.npz"
        np.savez(data_path, **data)

        processes, answers = [], []
        for index, contestant in enumerate(row.contestants):
            answer_path = folder / f"answer{index}.npz"
            environment = dict(os.environ)
            if contestant.environment is not None:
                # On matrices this small, the peers' OpenBLAS loses time by using threads.
                environment.setdefault("OPENBLAS_NUM_THREADS", "1")
            if not keep_caches:
                environment |= {name: str(folder / f"{name}{index}") for name in CACHE_VARIABLES}
            command = [interpreter(contestant, peers), "-m", "benchmarks.worker"]
            placement = [device] if device and contestant.portable else []
            process = subprocess.Popen(
                [*command, row_name, str(index), data_path, answer_path, *placement],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                text=True,
                cwd=ROOT,
                env=environment,
            )
            processes.append(stack.enter_context(process))
            time_one_call(process, measurements[index])
            answers.append(dict(np.load(answer_path)))

        for contestant, answer in zip(row.contestants[1:], answers[1:], strict=True):
            try:
                row.check(data, answers[0], answer)
            except AssertionError as error:
                raise SystemExit(f"{row_name}: {contestant.name} disagrees. {error}") from error

        # Taking turns spreads any change in the machine's load over all contestants.
        for _ in range(repeats):
            for process, measurement in zip(processes, measurements, strict=True):
                time_one_call(process, measurement)
    return measurements
