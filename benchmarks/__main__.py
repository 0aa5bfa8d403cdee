"""Time pyroda's public calls beside its peers and print a Markdown table."""

import argparse
import os
import platform
from pathlib import Path

from benchmarks.measure import ROOT, measure
from benchmarks.row import load_row, row_names
from benchmarks.table import HEADER, format_rows


def usable_device(name: str) -> str:
    import torch

    try:
        torch.ones(1, device=name).item()
    except Exception as error:  # torch raises several kinds, by backend
        reason = str(error).partition("\n")[0]
        raise argparse.ArgumentTypeError(f"torch cannot use '{name}' here: {reason}") from error
    return name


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
    parser.add_argument(
        "--device",
        type=usable_device,
        help="a torch device, such as cuda: run the rows that suit one there, with compile=True",
    )
    options = parser.parse_args()
    if unknown := set(options.rows) - set(row_names()):
        parser.error(f"no row {', '.join(sorted(unknown))}; choose from {', '.join(row_names())}")
    if options.repeats is not None and options.repeats < 1:
        parser.error("--repeats must be at least 1")

    print(HEADER)
    skipped = []
    for name in options.rows or row_names():
        row = load_row(name)
        if options.device and not row.contestants[0].portable:
            skipped.append(name)
            continue
        num_steps = max(row.num_steps // 10, 10) if options.quick else row.num_steps
        measurements = measure(
            name,
            num_steps=num_steps,
            repeats=options.repeats or row.repeats,
            peers=options.peers,
            keep_caches=options.keep_caches,
            device=options.device,
        )
        title = f"{row.title}, {num_steps:,} steps" + (f", per {row.unit}" if row.unit else "")
        title += f", {row.precision}" if row.precision != "float64" else ""
        print(format_rows(title, measurements), flush=True)

    if skipped:
        print(f"\nSkipped, as they are not work for an accelerator: {', '.join(skipped)}.")
    print(
        f"\n{platform.system()} {platform.machine()}, {os.cpu_count()} cores, "
        f"Python {platform.python_version()}, float64 unless stated. "
        f"First calls start with {'the existing' if options.keep_caches else 'empty'} "
        "compilation caches. Peak memory is the whole process's on the host, imports included."
    )


if __name__ == "__main__":
    main()
