"""Several real processes on loopback. The checks themselves are in ``tests/distributed``."""

import json
import os
import re
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import pytest
import torch

import pyroda
from pyroda import randomness
from pyroda.distributed import Sharded, average_gradients, initialize
from pyroda.distributed.partition import regions
from tests.distributed import filters, training
from tests.support.compare import assert_close, assert_mean_close

ROOT = Path(__file__).resolve().parents[2]
PROMPTLY = 10.0  # seconds from a failure to the end of the others, as the manual states
LONG_TIMEOUT, SHORT_TIMEOUT = 120, 5


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return str(probe.getsockname()[1])


@contextmanager
def started(*arguments, **environment):
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    environment |= {"PYTHONPATH": str(ROOT), "GLOO_SOCKET_IFNAME": loopback}
    with subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        env=os.environ | environment,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    ) as process:
        try:
            yield process
        finally:
            process.terminate()  # torchrun passes it on to its ranks


def torchrun(ranks, *arguments):
    """The exit status and the output."""
    address = ["--master-addr=127.0.0.1", f"--master-port={free_port()}"]
    launcher = ["-m", "torch.distributed.run", f"--nproc-per-node={ranks}", *address]
    with started(*launcher, *arguments) as process:
        output = process.communicate(timeout=240)[0]
    return process.returncode, output


def assert_checks_pass(program, ranks, folder, device="cpu"):
    status, output = torchrun(ranks, "-m", program.__name__, folder, device)
    assert status == 0, output
    for rank in range(ranks):
        outcomes = json.loads((folder / f"{rank}.json").read_text())
        assert list(outcomes) == list(program.CHECKS)
        failures = [f"{name}: {text}" for name, text in outcomes.items() if text != "passed"]
        assert not failures, f"On rank {rank}:\n" + "\n".join(failures)


def seconds_since_fault(output):
    return time.time() - float(re.search(r"fault at ([\d.]+)", output)[1])


def test_gradients_and_filters_on_two_ranks_equal_one_process(tmp_path):
    assert_checks_pass(training, 2, tmp_path)


def test_filters_on_three_ranks_equal_one_process(tmp_path):
    assert_checks_pass(filters, 3, tmp_path)


@pytest.mark.skipif(torch.cuda.device_count() < 2, reason="needs two GPUs")
def test_gradients_and_filters_on_two_gpus_equal_one_process(tmp_path):
    for program in (training, filters):
        assert_checks_pass(program, 2, tmp_path, "cuda")


def test_a_killed_rank_ends_a_torchrun():
    status, output = torchrun(2, "-m", "tests.distributed.failure", "kill", LONG_TIMEOUT)
    assert status != 0
    assert seconds_since_fault(output) < PROMPTLY


@pytest.mark.parametrize("fault", ["kill", "caught error", "hang", "bad batch"])
def test_a_failed_rank_ends_the_other_with_no_supervisor(fault):
    timeout = SHORT_TIMEOUT if fault == "hang" else LONG_TIMEOUT
    group = {"WORLD_SIZE": "2", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": free_port()}
    program = "-m", "tests.distributed.failure", fault, timeout
    with ExitStack() as stack:
        sound, faulty = (
            stack.enter_context(started(*program, RANK=rank, LOCAL_RANK=rank, **group))
            for rank in "01"
        )
        output = sound.communicate(timeout=60)[0]
        faulty.kill()
        seconds = seconds_since_fault(faulty.communicate()[0])
    assert sound.returncode == 1
    assert ("RuntimeError" if fault == "bad batch" else "lost contact") in output
    assert seconds < PROMPTLY + (timeout if fault == "hang" else 0)


def test_the_manual_runs(tmp_path):
    page = (ROOT / "docs" / "scale-out.md").read_text()
    blocks = re.findall(r'```python title="torchrun"\n(.*?)```', page, re.DOTALL)
    (tmp_path / "manual.py").write_text("\n".join(blocks))
    status, output = torchrun(2, tmp_path / "manual.py")
    assert status == 0, output
    assert float(re.search(r"RMSE ([\d.]+)", output)[1]) < 0.5  # the observations' is 1
    assert abs(float(re.search(r"gain ([\d.]+)", output)[1]) - 0.8) < 0.1


def test_outside_torchrun_the_error_says_how_to_start(monkeypatch):
    monkeypatch.delenv("RANK", raising=False)
    with pytest.raises(RuntimeError, match="not started by torchrun"):
        initialize()
    with pytest.raises(RuntimeError, match="needs a group"):
        Sharded(pyroda.ETKF(4)).run(filters.field, torch.zeros(2, 3))
    with pytest.raises(RuntimeError, match="needs a group"):
        average_gradients()
    with pytest.raises(ValueError, match="timeout"):
        initialize(timeout=0)
    with pytest.raises(ValueError, match="device"):
        initialize("gpu")


@pytest.mark.parametrize(
    "engine, cause",
    [
        (pyroda.EnKS(4), "takes an LETKF"),
        (pyroda.EAKF(4), "takes an LETKF"),
        (pyroda.LETKF, "takes an LETKF"),
        (pyroda.EnKF(4, localization=filters.NEAR), "localization"),
        (pyroda.ETKF(4, history=True), "history"),
        (pyroda.ETKF(4, compile=True), "compile"),
        (pyroda.ETKF(4, checkpoint=True), "checkpoint"),
        (pyroda.ETKF(4, truncate=3), "truncate"),
    ],
)
def test_what_cannot_be_honoured_is_refused(engine, cause):
    with pytest.raises(ValueError, match=cause):
        Sharded(engine)


def test_regions_are_compact_whatever_the_order_of_the_columns():
    grid = np.random.default_rng(0).permutation(np.indices((8, 8)).reshape(2, -1).T)
    found = regions(grid.astype(float), 4)
    assert sorted(np.concatenate(found)) == list(range(64))
    assert [np.ptp(grid[rows], axis=0).tolist() for rows in found] == [[3, 3]] * 4


def test_large_noise_is_the_same_in_parts_and_never_repeats(monkeypatch):
    monkeypatch.setattr(randomness, "_PIECE", 64)
    one, other = (randomness.NoiseStream(0, torch.float64, torch.device("cpu")) for _ in "ab")
    whole = one.steps(3, 1000)
    for row in whole:
        part = other.step(1000)
        for start, stop in [(900, 1000), (0, 64), (63, 129), (5, 5)]:
            assert_close(part(start, stop), row[start:stop])
    assert len(whole.unique()) == whole.numel()
    assert_mean_close(whole.flatten().square(), 1.0)
