"""What a first run costs, and how time and memory grow. Every figure has a process of its own."""

import json
import os
import subprocess
import sys
import tempfile
import time

from benchmarks import memory


def in_own_process(cache, *arguments):
    environment = os.environ | {"PYRODA_CACHE_DIR": cache, "NUMBA_CACHE_DIR": cache}
    command = [sys.executable, "-m", "benchmarks.cold_start", json.dumps(arguments)]
    return json.loads(subprocess.check_output(command, env=environment))


def import_seconds():
    import pyro  # noqa: F401

    start = time.perf_counter()
    import pyroda

    bare = time.perf_counter() - start
    for name in pyroda.__all__:
        getattr(pyroda, name)
    return bare, time.perf_counter() - start


def one_run(name, num_steps, compile, size=0, warm=False):
    """The seconds of one run, and the MiB that it adds to the process's peak."""
    import torch

    import pyroda

    model, shape, engine = {
        "Kalman": lambda: (pyroda.systems.linear(0.9), (), pyroda.KalmanFilter(compile=compile)),
        "EnKF": lambda: (
            pyroda.systems.lorenz96(),
            (40,),
            pyroda.EnKF(40, inflation=1.06, compile=compile),
        ),
        "Particle": lambda: (
            pyroda.systems.sin_map(),
            (),
            pyroda.ParticleFilter(size or 1000, history=False, compile=compile),
        ),
    }[name]()
    y = torch.full((num_steps, *shape), 2.0, dtype=torch.float64)
    if warm:
        engine.run(model, y[:100])
    start = time.perf_counter()
    peak = memory.added_mebibytes(lambda: engine.run(model, y)["x"].mean.sum())
    return time.perf_counter() - start, peak


def compare_policies(name, num_steps):
    cells = []
    with tempfile.TemporaryDirectory() as first, tempfile.TemporaryDirectory() as second:
        plain = in_own_process(first, "run", name, num_steps, False)[0]
        for _ in ("empty", "filled"):
            auto = in_own_process(first if cells else second, "run", name, num_steps, "auto")[0]
            compiled = in_own_process(first, "run", name, num_steps, True)[0]
            cells += [f"{compiled:.2f}", f"{auto:.2f}", f"{auto / min(plain, compiled):.2f}"]
    print(f"| {name} | {num_steps:,} | {plain:.2f} | {' | '.join(cells)} |", flush=True)


def main():
    with tempfile.TemporaryDirectory() as cache:
        bare, whole = sorted(in_own_process(cache, "import") for _ in range(5))[2]
        print(
            f"`import pyroda` adds {bare:.3f} s to `import pyro`; all its parts, {whole:.2f} s.\n"
        )
        print("| Particles | Steps | Seconds | Added peak, MiB |\n|---:|---:|---:|---:|")
        for size, num_steps in [(1000, 20_000), (1000, 200_000), (100_000, 200), (1_000_000, 200)]:
            seconds, peak = in_own_process(cache, "run", "Particle", num_steps, True, size, True)
            print(f"| {size:,} | {num_steps:,} | {seconds:.2f} | {peak:.0f} |", flush=True)
    print("\nSeconds, with empty caches and then with filled ones.")
    print("\n| Engine | Steps | Plain | Compiled | Auto | Ratio | Compiled | Auto | Ratio |")
    print("|---|" + "---:|" * 8)
    for name in ("Kalman", "EnKF", "Particle"):
        for num_steps in (30, 100, 250, 300, 1000, 10_000):
            compare_policies(name, num_steps)


if __name__ == "__main__" and len(sys.argv) > 1:
    import warnings

    warnings.simplefilter("ignore")  # constant observations fit no model, which is beside the point
    task, *arguments = json.loads(sys.argv[1])
    print(json.dumps(import_seconds() if task == "import" else one_run(*arguments)))
elif __name__ == "__main__":
    main()
