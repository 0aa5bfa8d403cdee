"""The wait for the README's first example: a new process, with empty compilation caches."""

import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.measure import CACHE_VARIABLES, ROOT


def first_example() -> str:
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    return re.findall(r"^```python\n(.*?)^```", readme, re.DOTALL | re.MULTILINE)[0]


def seconds(code: str) -> float:
    with tempfile.TemporaryDirectory() as folder:
        script = Path(folder, "example.py")
        script.write_text(code, encoding="utf-8")
        caches = {name: str(Path(folder, name)) for name in CACHE_VARIABLES}
        start = time.perf_counter()
        subprocess.run(
            [sys.executable, script], env=os.environ | caches, stdout=subprocess.DEVNULL, check=True
        )
        return time.perf_counter() - start


if __name__ == "__main__":
    whole, imports = seconds(first_example()), seconds("import pyro")
    print(f"The README's first example: {whole:.1f} s, of which importing Pyro is {imports:.1f} s.")
