"""Writes a program from a seed, as source that runs by itself."""

import linecache
import random
import re
import textwrap
from typing import NamedTuple

import numpy as np

from tests.support.grammar import operations as ops

FORMS = ("scan", "loop", "stacked", "buffer", "noise first", "cumsum", "scan, then observed")
_WEIGHTS = (6, 5, 1.5, 1.5, 2, 2, 2)
_IMPORTS = """\
import itertools, math, re
import numpy as np, pyro, pyro.distributions as dist, pyroda, torch, torch.nn.functional as F
from math import nan
from pyro.infer.reparam import LocScaleReparam
from torch import nn, tensor
from tests.support.grammar.library import *
torch.set_default_dtype(torch.float64)"""


class Program(NamedTuple):
    seed: int
    form: str
    source: str  # defines model and args
    linear: bool  # written only from linear Gaussian parts
    random: bool
    habits: tuple[str, ...]

    def load(self):
        """A fresh namespace, so that no check sees what another left behind."""
        lines = self.source.splitlines(keepends=True)
        linecache.cache["<program>"] = (0, None, lines, "<program>")  # for tracebacks
        namespace = {"__name__": "program"}
        exec(compile(self.source, "<program>", "exec"), namespace)
        return namespace


def program(seed):
    return _Writer(seed).program()


def _lines(*parts):
    return "\n".join(part for part in parts if part)


def _block(head, *body):
    return f"{head}:\n{textwrap.indent(_lines(*body), '    ')}"


class _Writer:
    def __init__(self, seed):
        self.seed, self.rng, self.habits = seed, random.Random(seed), []
        self.pick = pick = self.rng.choice
        self.form = self.rng.choices(FORMS, _WEIGHTS)[0]
        self.stepwise = self.form in ("scan", "loop")
        self.steps = 1 if self.has("one row", 0.06) else self.rng.randint(3, 7)
        self.size = pick([0, 1, 2, 2, 3])  # 0 is a scalar
        self.event = int(self.size > 0)
        self.series = (pick([2, 3]),) if self.has("series", 0.15 * self.stepwise) else ()
        self.shape = self.series + (self.size,) * self.event
        # One departure from a linear Gaussian model at a time, or the first would hide the rest.
        departures = ["move", "move", "sense", "habit", "habit", "state", "sensor", "term"]
        if self.form == "cumsum":
            departures = ["sense", "sense", "state", "sensor"]
        self.departure = pick(departures) if self.rng.random() < 0.5 else None
        self.habit = ops.Habit("")
        if self.form != "cumsum" and (self.departure == "habit" or self.rng.random() < 0.4):
            linear = self.departure != "habit"
            self.habits.append(pick([k for k, v in ops.HABITS.items() if v.linear == linear]))
            self.habit = ops.HABITS[self.habits[-1]]
        self.feedback = self.has("feedback", 0.12 * self.stepwise)
        self.gaps = self.has("gaps", 0.2 * (self.steps > 1 and not self.feedback))
        self.summed = self.event and not self.feedback and self.rng.random() < 0.25
        self.state_law = self.law("state", self.event)
        self.sensor_law = self.law("sensor", self.event and not self.summed)
        names = ["numbered names"] + ["own names"] * (self.form == "scan")
        self.given = self.one_of(0.15 * self.stepwise, *names)
        self.mask = self.one_of(
            0.2 * (self.stepwise and not (self.feedback or self.gaps or self.given)),
            *("poutine.mask", "mask method", "obs_mask"),
        )

    def has(self, habit, chance):
        return self.one_of(chance, habit) is not None

    def one_of(self, chance, *habits):
        if self.rng.random() >= chance:
            return None
        self.habits.append(self.pick(habits))
        return self.habits[-1]

    def coefficient(self, _=None):
        return str(round(self.rng.uniform(0.3, 0.9) * self.pick([1, 1, -1]), 2))

    def law(self, role, event):
        if self.departure == role:
            law = self.pick(ops.OTHER_LAWS + [ops.COUNTS] * (role == "sensor"))
        elif event and self.rng.random() < 0.25:
            return self.pick(ops.MULTIVARIATE).replace("{s}", "0.6")
        else:
            law = self.pick(ops.NORMALS * 8 + ["Renamed({m}, {s})"])
        return law.replace("{s}", self.pick(["0.5", "0.7", "1.2"])) + ".to_event(1)" * event

    def statements(self, role, batched):
        chosen = self.rng.choices(ops.LINEAR.suiting(self.size, batched), k=self.pick([1, 1, 2]))
        if self.departure == role:
            chosen.append(self.pick(ops.NONLINEAR.suiting(self.size, batched)))
        return re.sub(r"\{c\}", self.coefficient, _lines(*chosen))

    def name(self, family):
        return f'"{family}"' if "scan" in self.form else f'f"{family}_{{t}}"'

    def start(self, name):
        law = "Normal(torch.zeros(d), 1.0).to_event(1)" if self.event else "Normal(0.0, 1.0)"
        return f'pyro.sample("{name}", dist.{law})'

    def transition(self):
        draw = f"x = pyro.sample({self.name('x')}, {self.state_law.format(m='m')})"
        if self.form == "noise first":
            draw = f"x = pyro.deterministic({self.name('x')}, m + 0.7 * noise[t - 1])"
        term = self.pick(ops.TERMS).format(
            name=self.name("term"), total=".sum(-1)" * self.event, event=self.event
        )
        mean = "m = move(x, u_t)" + " + 0.3 * last" * self.feedback
        return _lines(mean, draw, term * (self.departure == "term"))

    def observation(self):
        law = self.sensor_law.format(m="m") + ".mask(u_t > -0.4)" * (self.mask == "mask method")
        data = ", obs=y_t" * (not self.given) + ", obs_mask=u_t > -0.4" * (self.mask == "obs_mask")
        site = "last = " * self.feedback + f"pyro.sample({self.name('y')}, {law}{data})"
        if self.mask == "poutine.mask":
            site = _block("with pyro.poutine.mask(mask=u_t > -0.4)", site)
        return _lines("m = sense(x, u_t)", site)

    def over_time(self, name, law, tail=""):
        """One site with a row for each step."""
        if self.rng.random() < 0.5:
            return f'{name} = pyro.sample("{name}", {law}.to_event(1){tail})'
        site = f'{name} = pyro.sample("{name}", {law}{tail})'
        return _block(f'with pyro.plate("time_of_{name}", len(u))', site)

    def observed_at_once(self):
        rows = "u[:, None]" if self.event else "u"
        site = self.over_time("y", self.sensor_law.format(m="m"), ", obs=y")
        return _lines(f"m = sense(path, {rows})", site)

    def noise(self):
        zeros = "zeros = torch.zeros(len(u), *shape)"
        return _lines(zeros, self.over_time("noise", self.state_law.format(m="zeros")))

    def loop(self, *body):
        times = "range(1, len(u) + 1)"
        head = f"for t in {self.pick([times, f'pyro.markov({times})'])}"
        return _block(head, "y_t, u_t = y[t - 1], u[t - 1]", self.transition(), *body)

    def scan(self, *body):
        state, start = "x", self.start("x")
        if self.feedback:
            state, start = "x, last", f"({start}, torch.zeros(shape))"
        head = f"({state}), (y_t, u_t) = state, row"
        step = _block("def step(state, row)", head, self.transition(), *body, f"return {state}")
        return _lines(step, f"path = pyroda.scan(step, lambda: {start}, (y, u))")

    def body(self):
        first = f"x = {self.start('x_0')}"
        match self.form:
            case "scan":
                return self.scan(self.observation())
            case "loop":
                last = "last = torch.zeros(shape)" * self.feedback
                return _lines(first, last, self.loop(self.observation()))
            case "noise first":
                return _lines(self.noise(), first, self.loop(self.observation()))
            case "stacked":
                parts = first, "xs = []", self.loop("xs.append(x)"), "path = torch.stack(xs)"
            case "buffer":
                parts = first, "path = torch.zeros(len(u), *shape)", self.loop("path[t - 1] = x")
            case "cumsum":
                total = self.pick(["noise.cumsum(0)", "torch.cumsum(0.8 * noise + b, dim=0)"])
                first, total = self.pick([("", total), (first, f"x + {total}")])
                parts = first, self.noise(), f'path = pyro.deterministic("x", {total})'
            case _:
                parts = (self.scan(),)
        return _lines(*parts, self.observed_at_once())

    def handlers(self):
        lines = []
        if self.given:
            numbered = '{f"y_{t + 1}": row for t, row in enumerate(y)}'
            data = '{"y": y}' if self.given == "own names" else numbered
            lines.append(f"model = pyro.condition(model, {data})")
        drawn = self.form not in ("cumsum", "noise first") and "dist.Normal" in self.state_law
        if self.has("reparam", 0.12 * drawn):
            lines += [
                f"how = LocScaleReparam({self.pick([0.0, 0.5])})",
                r'config = lambda site: how if re.fullmatch(r"x_\d+", site["name"]) else None',
                "model = pyro.poutine.reparam(model, config)",
            ]
        return _lines(*lines)

    def constants(self, code):
        rng, d, vector = np.random.default_rng(self.seed), self.size, (self.size,) * self.event
        y = rng.normal(0, 1.5, (self.steps, *(self.series if self.summed else self.shape)))
        if "Poisson" in self.sensor_law:
            y = abs(y).round()
        elif "LogNormal" in self.sensor_law:
            y = abs(y) + 0.1
        if self.gaps:
            whole = "Multivariate" in self.sensor_law
            y[rng.random(y.shape[:-1] if whole else y.shape) < 0.3] = np.nan
        values = {
            "A": rng.uniform(-0.7, 0.7, (d, d)),
            "L": np.eye(d) + np.tril(rng.uniform(-0.3, 0.3, (d, d))),
            "b": rng.uniform(0.2, 1, vector) * rng.choice([-1, 1], vector),
            "w": rng.uniform(0.3, 0.9, vector),
            "kernel": rng.uniform(-0.6, 0.6, (1, 1, 3)),
            "order": rng.permutation(d),
            "u": rng.uniform(-1, 1, self.steps),
            "y": y,
        }
        values = {k: np.round(v, 2) for k, v in values.items()}
        values["keep"] = np.asarray(rng.random(vector) < 0.5)
        used = set(re.findall(r"\w+", code))
        lines = [f"{k} = tensor({v.tolist()})" for k, v in values.items() if k in used]
        return _lines(f"d, shape = {d}, {self.shape}", *lines)

    def program(self):
        move = _lines(self.statements("move", bool(self.series)), self.habit.statement)
        at_once = not self.stepwise and self.form != "noise first"
        sense = self.statements("sense", bool(self.series) or at_once)
        body = self.body()
        if self.series:
            body = _block(f'with pyro.plate("series", {self.series[0]})', body)
        model = _block(
            "def model(y, u)",
            self.habit.setup,
            _block("def move(h, u)", move, "return h") * (self.form != "cumsum"),
            _block("def sense(h, u)", sense, "return h" + ".sum(-1)" * self.summed),
            body,
        )
        code = _lines(self.habit.module, model, self.handlers(), "args = y, u")
        source = _lines(_IMPORTS, self.constants(code), code)
        linear = self.departure is None
        return Program(self.seed, self.form, source, linear, self.habit.random, (*self.habits,))
