"""The stages from a step to a checked program."""

from __future__ import annotations

import torch

from pyroda.accel.native.emit import emit
from pyroda.accel.native.program import Program
from pyroda.accel.native.recorder import record
from pyroda.accel.native.step import Arguments, Function
from pyroda.accel.native.toolchain import Build
from pyroda.accel.native.verify import verify


class Draft:
    """A step that has been translated to C++. Every method may raise ``NotCompilable``."""

    def __init__(self, function: Function, arguments: Arguments, backward: bool = False) -> None:
        self.source = emit(record(function, arguments, backward))
        self._build = Build(self.source.text)
        self._library = self._build.cached()

    @property
    def seconds(self) -> float:
        """Roughly how long the compiler will take."""
        if self._library is not None:
            return 0.0
        text = self.source.text
        return (
            0.15 + 0.015 * text.count("for (") + 0.08 * text.count(">(") + 3e-4 * text.count("\n")
        )

    def finish(self, function: Function, arguments: Arguments) -> Program:
        program = Program(self.source, self._library or self._build.compile())
        with torch.random.fork_rng([]):
            verify(program, function, arguments)
        return program
