import os

# Two workers share the cores. The libraries read these when first imported.
for variable in ("OMP", "MKL", "OPENBLAS", "NUMBA"):
    os.environ.setdefault(f"{variable}_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import pyro  # noqa: E402
import pytest  # noqa: E402
import torch  # noqa: E402

pytest.register_assert_rewrite("tests.support")
torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def clean_state():
    """Every test starts in float64, with an empty param store and a known global seed."""
    previous = torch.get_default_dtype()
    torch.set_default_dtype(torch.float64)
    pyro.clear_param_store()
    pyro.set_rng_seed(0)
    yield
    torch.set_default_dtype(previous)
