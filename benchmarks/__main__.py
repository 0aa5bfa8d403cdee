"""Time pyroda's public calls beside its peers and print a Markdown table."""

import argparse
import os
import platform
from pathlib import Path

from benchmarks.measure import ROOT, measure
from benchmarks.row import load_row, row_names
from benchmarks.table import HEADER, format_rows


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("rows", nargs="*", help=f"any of {', '.join(row_names())} (default: all)")
    parser.add_argument("--repeats", type=int, help="warm calls; by default each row has its own")
    parser.add_argument("--quick", action="store_true", help="run a tenth of the steps")
    parser.add_argument(
        "--keep-caches",
        action="store_true",
        help="let first calls use compiled code that earlier processes left on disk",
    )
    parser.add_argument(
        "--peers", type=Path, default=ROOT / ".venv-peers", help="the peers' environments"
    )
    options = parser.parse_args()
    if unknown := set(options.rows) - set(row_names()):
        parser.error(f"no row {', '.join(sorted(unknown))}; choose from {', '.join(row_names())}")
    if options.repeats is not None and options.repeats < 1:
        parser.error("--repeats must be at least 1")

    print(HEADER)
    for name in options.rows or row_names():
        row = load_row(name)
        num_steps = max(row.num_steps // 10, 10) if options.quick else row.num_steps
        measurements = measure(
            name,
            num_steps=num_steps,
            repeats=options.repeats or row.repeats,
            peers=options.peers,
            keep_caches=options.keep_caches,
        )
        title = f"{row.title}, {num_steps:,} steps" + (f", per {row.unit}" if row.unit else "")
        print(format_rows(title, measurements), flush=True)

    print(
        f"\n{platform.system()} {platform.machine()}, {os.cpu_count()} cores, "
        f"Python {platform.python_version()}, float64. "
        f"First calls start with {'the existing' if options.keep_caches else 'empty'} "
        "compilation caches. Peak memory is the whole process's, imports included."
    )


if __name__ == "__main__":
    main()
