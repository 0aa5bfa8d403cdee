"""The stages from a step to a checked program."""

from __future__ import annotations

import re

import torch

from pyroda.compiler.emit import emit
from pyroda.compiler.program import Program
from pyroda.compiler.recorder import record
from pyroda.compiler.step import Arguments, Function, NotCompilable, evaluate
from pyroda.compiler.toolchain import Build
from pyroda.compiler.verify import verify


class Draft:
    """A step that has been translated to C++. Every method may raise ``NotCompilable``."""

    def __init__(self, function: Function, arguments: Arguments, **options: bool) -> None:
        """The ``options`` are those of ``record``."""
        try:
            self.source = emit(record(function, arguments, **options))
        except NotCompilable:
            raise
        except Exception as error:
            evaluate(function, arguments)  # an error of the step's own is raised here
            raise NotCompilable(f"translating it raised {error!r}") from error
        self._build = Build(self.source.text)
        self._library = self._build.cached()

    @property
    def seconds(self) -> float:
        """Roughly how long the compiler will take."""
        if self._library is not None:
            return 0.0
        text = self.source.text
        loops, lines, kernels = (
            text.count("for ("),
            text.count("\n"),
            {*re.findall(r"\w+<.*>", text)},
        )
        return 0.06 + 3e-3 * loops + 0.03 * len(kernels) + 3.5e-4 * lines * (1 + lines / 1e4)

    def finish(self, function: Function, arguments: Arguments) -> Program:
        program = Program(self.source, self._library or self._build.compile())
        with torch.random.fork_rng([]):
            verify(program, function, arguments)
        return program
