"""What a stretch of code adds to the peak memory of its process. It needs Linux."""

import re
from pathlib import Path

#: With this, glibc hands large freed blocks back, so that earlier work hides nothing.
ENVIRONMENT = {"MALLOC_MMAP_THRESHOLD_": str(2**16)}


def mebibytes(field):
    return int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 2**10


def added_mebibytes(work):
    Path("/proc/self/clear_refs").write_text("5")  # forgets the peak so far
    before = mebibytes("VmRSS")
    work()
    return max(mebibytes("VmHWM") - before, 0.0)
