"""Runs named checks on every rank, and leaves their outcomes where the tests can read them."""

import json
import sys
import traceback
from pathlib import Path

import pyro
import torch

import pyroda.distributed


def run_checks(checks):
    """The arguments of the program are the folder for the outcomes, and the kind of device."""
    folder, kind = sys.argv[1:]
    torch.set_default_dtype(torch.float64)
    device = pyroda.distributed.initialize(kind, timeout=60)
    path, outcomes = Path(folder, f"{torch.distributed.get_rank()}.json"), {}
    for name, check in checks.items():
        pyro.clear_param_store()
        try:
            check(device)
            outcomes[name] = "passed"
        except BaseException:  # pytest's failures are not Exceptions
            outcomes[name] = traceback.format_exc()
        path.write_text(json.dumps(outcomes))
