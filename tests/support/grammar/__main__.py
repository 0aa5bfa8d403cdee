"""Checks a range of programs, and prints the counts and the first failures of each kind."""

import argparse
import sys
import time
from collections import Counter, defaultdict

import torch

from tests.support.grammar.checks import check, describe
from tests.support.grammar.programs import FORMS, program

STATUSES = ("accepted", "unchecked", "refused", "failed")


def main():
    parser = argparse.ArgumentParser("python -m tests.support.grammar", description=__doc__)
    parser.add_argument("start", type=int)
    parser.add_argument("count", type=int)
    parser.add_argument("--show", type=int, default=2, help="failures of each kind to print")
    options = parser.parse_args()
    torch.set_default_dtype(torch.float64)
    torch.set_num_threads(1)
    counts, seeds, began = Counter(), defaultdict(list), time.perf_counter()
    for seed in range(options.start, options.start + options.count):
        written = program(seed)
        for name, outcome in check(written).items():
            row = f"{name}, {'linear' if written.linear else 'other'}" if name == "kalman" else name
            counts.update((row, form, outcome.status) for form in (written.form, "all"))
            alike = seeds[outcome.status, row, outcome.kind]
            alike.append(seed)
            if outcome.status == "failed" and len(alike) <= options.show:
                print(describe(written, name, outcome), end="\n\n", flush=True)
    _report(counts, seeds)
    print(f"\n{options.count} programs in {time.perf_counter() - began:.0f} s")
    return any(status == "failed" for status, _, _ in seeds)


def _report(counts, seeds):
    for row in sorted({row for row, _, _ in counts}):
        print(f"\n{row:22}", *(f"{status:>9}" for status in STATUSES))
        for form in (*FORMS, "all"):
            print(f"  {form:20}", *(f"{counts[row, form, status]:9}" for status in STATUSES))
    for status in STATUSES[1:]:
        print(f"\n{status}")
        kinds = [(row, -len(v), kind, v) for (own, row, kind), v in seeds.items() if own == status]
        for row, _, kind, alike in sorted(kinds):
            print(f"{len(alike):6} {row}: {kind} (seeds {', '.join(map(str, alike[:6]))})")


if __name__ == "__main__":
    sys.exit(main())
