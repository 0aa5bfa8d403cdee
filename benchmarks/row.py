"""What a row of the table consists of.

Every environment imports the row files, so they import only NumPy at the top. A contestant
imports its library inside its ``prepare`` function.
"""

import importlib
import pkgutil
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from benchmarks import rows

Arrays = dict[str, np.ndarray]


@dataclass(frozen=True)
class Contestant:
    name: str
    # Untimed: takes the data and returns the call to time, which returns the answer.
    prepare: Callable[[Arrays], Callable[[], Arrays]]
    # The stem of a file in peers/, or None for pyroda's own environment.
    environment: str | None = None


@dataclass(frozen=True)
class Row:
    title: str
    num_steps: int
    make_data: Callable[[int], Arrays]
    # pyroda comes first: the others are compared with it.
    contestants: list[Contestant]
    # Takes the data, pyroda's answer and a peer's; raises AssertionError if they disagree.
    check: Callable[[Arrays, Arrays, Arrays], None]
    # If calls do different amounts of work, what an answer's "work" counts; times are for one.
    unit: str | None = None
    repeats: int = 5


def row_names() -> list[str]:
    return sorted(module.name for module in pkgutil.iter_modules(rows.__path__))


def load_row(name: str) -> Row:
    return importlib.import_module(f"{rows.__name__}.{name}").ROW
