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
    prepare: Callable[..., Callable[[], Arrays]]
    # The stem of a file in peers/, or None for pyroda's own environment.
    environment: str | None = None
    # Whether prepare takes device=, the name of a torch device.
    portable: bool = False


@dataclass(frozen=True)
class Row:
    title: str
    num_steps: int
    make_data: Callable[[int], Arrays]
    # pyroda comes first: the others are compared with it.
    contestants: list[Contestant]
    # Takes the data, pyroda's answer and a peer's; raises AssertionError if they disagree.
    check: Callable[[Arrays, Arrays, Arrays], None]
    # If calls do different amounts of work, what ``work`` counts; times are for one.
    unit: str | None = None
    repeats: int = 5
    # Untimed: how many units an answer holds.
    work: Callable[[Arrays], float] = lambda answer: float(answer.get("work", 1))
    precision: str = "float64"


def engine_options(device: str | None) -> dict[str, bool]:
    """The defaults, except that a run on a chosen device asks for its compiled route."""
    return {} if device is None else {"compile": True}


def row_names() -> list[str]:
    return sorted(module.name for module in pkgutil.iter_modules(rows.__path__))


def load_row(name: str) -> Row:
    return importlib.import_module(f"{rows.__name__}.{name}").ROW
