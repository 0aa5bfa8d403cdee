"""Vectorised time: sites that hold a row for each step, turned into a site for each step.

Such a site is noise drawn before a loop, the stacked states observed after it, or either side of a
``cumsum``. The rows are put in time by what uses them, and the front end for loops does the rest.
"""

from __future__ import annotations

import itertools
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, cast

import torch

from pyroda.frontend.sightings import Observer, Sighting
from pyroda.frontend.timeline import Entry, families_of
from pyroda.model.laws import narrowed
from pyroda.model.recording import Origin
from pyroda.tracing.graph import LATENT, Node, ancestry
from pyroda.tracing.rows import Rows

_MOST_TRIES = 16


class NotInTime(Exception):
    """These latent sites do not have a row for each step."""

    def __init__(self, names: Iterable[str]) -> None:
        self.names = set(names)


class Unrolled(NamedTuple):
    """The entries, the latent sites that were split, and the plates that ran over time."""

    entries: list[Entry]
    latent: frozenset[str] = frozenset()
    plates: frozenset[str] = frozenset()


def unroll(
    entries: list[Entry], observer: Observer, reserved: Collection[Any], reports: bool
) -> Unrolled:
    """``reserved`` plates are not time. With ``reports``, computed sites are split too."""
    vectors = [e for e in entries if e.index is None and _time_axes(e.site, reserved)]
    if not any(e.site.law or reports for e in vectors) and not _observes_late(entries):
        return Unrolled(_with_summaries(entries) if reports else entries)
    latent = [entry for entry in vectors if entry.site.role == "latent"]
    while True:
        failures: list[set[str]] = []
        ways = itertools.product(*(_time_axes(entry.site, reserved) for entry in latent))
        for axes in itertools.islice(ways, _MOST_TRIES):
            try:
                attempt = _Attempt(
                    entries, vectors, dict(zip(latent, axes, strict=True)), observer, reserved
                )
                return attempt.result(reports)
            except NotInTime as failure:
                failures.append(failure.names)
        if not latent:
            return Unrolled(entries)
        names = min(failures, key=len)
        latent = [entry for entry in latent if names and entry.name not in names]


def _time_axes(site: Sighting, reserved: Collection[Any]) -> list[int]:
    """The axes along which a site could be split, longest first."""
    shape = site.shape if site.law is None else site.law.batch_shape
    taken = {len(site.shape) - site.event_dim + plate.dim for plate in reserved if site.law}
    axes = [axis for axis, size in enumerate(shape) if size > 1 and axis not in taken]
    return sorted(axes, key=lambda axis: -shape[axis])


def _observes_late(entries: Sequence[Entry]) -> bool:
    """Whether all the states are drawn first, and so may be picked from a stack afterwards."""
    roles = [entry.site.role for entry in entries if entry.site.law]
    return roles.count("observed") > 1 and "latent" not in roles[roles.index("observed") :]


def _with_summaries(entries: list[Entry]) -> list[Entry]:
    """Let a lone computed site into the last step, if it depends on that step alone."""
    families = families_of(entries)
    last = max((entry.index for entry in entries if entry.index is not None), default=0)
    owners = {e.site.value: e for e in entries if e.is_state and len(families[e.family]) > 1}
    for entry in entries:
        if entry.site.law is None and entry.index is None and len(families[entry.family]) == 1:
            behind = [owners[n] for n in ancestry(entry.sources, owners) if n in owners]
            entry.declared |= bool(behind) and all(owner.index == last for owner in behind)
    return entries


class _Attempt:
    """One choice of axes for the latent sites."""

    def __init__(
        self,
        entries: list[Entry],
        vectors: list[Entry],
        latent: dict[Entry, int],
        observer: Observer,
        reserved: Collection[Any],
    ) -> None:
        self.entries, self.vectors, self.latent = entries, vectors, latent
        self.observer, self.reserved = observer, reserved
        longest = max((max(e.site.shape) for e in vectors if e.site.law), default=0)
        numbered = families_of(entry for entry in entries if entry.index is not None).values()
        loops = [
            m
            for m in numbered
            if len(m) > 1 and (len(m) >= longest - 1 or any(e.sources for e in m[1:]))
        ]
        self.in_loop = {entry for members in loops for entry in members}
        self.length = max(map(len, loops), default=longest)
        if short := [
            e.name for e, axis in latent.items() if loops and e.site.shape[axis] < self.length - 2
        ]:
            raise NotInTime(short)
        self.sites: dict[tuple[Entry, int], Sighting] = {}
        seeds = {e.site.value: (axis, partial(self._value, e, axis)) for e, axis in latent.items()}
        nodes = ancestry(node for entry in entries for node in entry.site.nodes)
        self.rows = Rows(seeds, self.length)
        self.rows.take_in([n for n in nodes if n.taint], {e.site.value for e in self.in_loop})
        self.born: dict[Node, int] = {}
        self.split: dict[Entry, tuple[list[Sighting], list[int]]] = {}
        self.wholes: dict[Entry, Sighting] = {}
        self.first = self.last = min((e.index or 0 for e in self.in_loop), default=0)

    def result(self, reports: bool) -> Unrolled:
        for entry in sorted(self.in_loop, key=lambda entry: entry.index or 0):
            self._claim(self._whole(entry).nodes, entry.index or 0)
        observed = [e for e in self.vectors if e.site.role == "observed" and self._spans(e)]
        observed.sort(key=lambda entry: -max(entry.site.shape))
        if not self.in_loop:
            self._set_the_clock(observed)
        for entry in observed:
            if entry not in self.split:
                self._place_by_sources(entry)
        self._place_latent()
        for entry in self.vectors if reports else ():
            if entry.site.law is None and self._spans(entry):
                if entry.family not in {other.family for other in self.in_loop}:
                    self._place_by_sources(entry)
        entries = [own for entry in self.entries for own in self._entries(entry)]
        plates = {
            plate.name
            for entry, (sites, _) in self.split.items()
            for plate in (entry.site.plates if entry.site.law else ())
            if len(entry.site.shape) - entry.site.event_dim + plate.dim
            == cast(Origin, sites[0].origin).axis
        }
        entries = _with_summaries(entries) if reports else entries
        return Unrolled(entries, frozenset(entry.name for entry in self.latent), frozenset(plates))

    def _entries(self, entry: Entry) -> list[Entry]:
        if entry not in self.split:
            return [replace(entry, site=self._whole(entry))]
        taken = {other.index for other in self.entries if other.family == entry.name}
        return [
            Entry(f"{entry.name}[{row}]", site, True, entry.name, time, placed=True)
            for row, (site, time) in enumerate(zip(*self.split[entry], strict=True))
            if (self.first <= time <= self.last and time not in taken) or site.role == "observed"
        ]

    # Rows in time.

    def _set_the_clock(self, observed: list[Entry]) -> None:
        """With no loop, a row of the first site that runs through time is a step."""
        lone = [entry for entry in self.entries if entry.index is not None and entry.is_state]
        self.first = start = max((entry.index or 0 for entry in lone), default=0)
        for entry in lone:
            self._claim(self._whole(entry).nodes, start)
        for entry in observed:
            for axis in _time_axes(entry.site, self.reserved):
                sites = self._split(entry, axis)
                if sites is None or not _are_linked(sites):
                    continue
                longest = max(self.latent, key=lambda e: e.site.shape[self.latent[e]], default=None)
                if (
                    longest is not None
                    and longest.site.shape[self.latent[longest]] > len(sites) + 1
                ):
                    rows = self._split(longest, self.latent[longest]) or []
                    if _are_used_in_turn(rows, sites):  # and so only some steps are observed
                        entry, sites = longest, rows
                self._settle(entry, sites, list(range(start + 1, start + 1 + len(sites))))
                # In x0 + cumsum(steps) every row uses x0, which a loop would say of a parameter.
                for own, *others in families_of(lone).values():
                    own.declared |= (
                        not others
                        and own.index == 0
                        and own.site.law is not None
                        and own.site.law.gaussian
                    )
                return
        raise NotInTime(())

    def _place_by_sources(self, entry: Entry) -> None:
        for axis in _time_axes(entry.site, self.reserved):
            if (
                2 * entry.site.shape[axis] < self.length
                and not self.latent
                and entry.site.law is None
            ):
                continue
            sites = self._split(entry, axis) or []
            times = _rising(
                [self._newest(_sources(site)) for site in sites], entry.site.law is None
            )
            if times is not None and 2 * (times[-1] - times[0] + 1) >= self.length:
                return self._settle(entry, sites, times)

    def _place_latent(self) -> None:
        """A row belongs to the first step that uses it, or else to the one that it comes from."""
        misfits = []
        for entry, axis in reversed(self.latent.items()):
            if entry in self.split:
                continue
            sites = self._split(entry, axis) or []
            times = [self.born.get(site.value) for site in sites]
            if all(time is None for time in times):
                times = [self._newest(site.arguments) for site in sites]
            rising = _rising(times, True) if len(sites) >= self.last - self.first - 2 else None
            if rising is None or any(
                t < self.first for t, used in zip(rising, times, strict=True) if used is not None
            ):
                misfits.append(entry.name)
            else:
                self.born |= {site.value: time for site, time in zip(sites, rising, strict=True)}
                self._settle(entry, sites, rising)
        if misfits:
            raise NotInTime(misfits)

    def _settle(self, entry: Entry, sites: list[Sighting], times: list[int]) -> None:
        self.split[entry] = sites, times
        for site, time in zip(sites, times, strict=True):
            if (
                site.role == "observed"
                or time <= self.last
                or len(self.split) == 1 > len(self.in_loop)
            ):
                self._claim(site.nodes, time)

    def _claim(self, nodes: Iterable[Node], time: int) -> None:
        """Note the step of all that these nodes need, and that no earlier one did."""
        self.last, pending = max(self.last, time), list(nodes)
        while pending:
            if (node := pending.pop()) not in self.born and node.taint & LATENT:
                self.born[node] = time
                pending += node.inputs

    def _newest(self, nodes: Iterable[Node]) -> int | None:
        behind = ancestry([node for node in nodes if node.taint & LATENT], self.born)
        return max((self.born[node] for node in behind if node in self.born), default=None)

    # Sites by rows.

    def _spans(self, entry: Entry) -> bool:
        return any(map(self.rows.spans, entry.site.nodes))

    def _whole(self, entry: Entry) -> Sighting:
        if entry not in self.wholes:
            site, whole = entry.site, self.rows.whole
            arguments = list(map(whole, site.arguments))
            self.wholes[entry] = replace(site, value=whole(site.value), arguments=arguments)
        return self.wholes[entry]

    def _value(self, entry: Entry, axis: int, index: int) -> Node:
        return self._site(entry, axis, index).value

    def _split(self, entry: Entry, axis: int) -> list[Sighting] | None:
        if entry.site.law is not None and not _has_rows(entry.site, axis):
            return None
        return [self._site(entry, axis, index) for index in range(entry.site.shape[axis])]

    def _site(self, entry: Entry, axis: int, index: int) -> Sighting:
        site = entry.site
        if site.role == "latent" and (entry, index) in self.sites:
            return self.sites[entry, index]
        shape = site.shape[:axis] + site.shape[axis + 1 :]
        own = replace(site, shape=shape, origin=Origin(entry.name, axis, index))
        if site.law is None:
            own.value = self.rows.row(site.value, axis, index)
            return own
        own.law = narrowed(site.law, axis)
        own.arguments = [
            self.rows.whole(node)
            if at is None
            else self.rows.row(node, at, index % node.value.shape[at])
            for node, at in zip(site.arguments, _argument_axes(site, axis), strict=True)
        ]
        own.mask = site.mask and self._constant_row(site.mask, site, axis, index)
        if site.role == "observed":
            own.value = self._constant_row(site.value, site, axis, index)
        else:
            own.value, own.noise = self.observer.draw(entry.name, own.law, own.arguments)
            self.sites[entry, index] = own
        return own

    def _constant_row(self, node: Node, site: Sighting, axis: int, index: int) -> Node:
        at = axis + node.value.dim() - len(site.shape)
        return node if at < 0 else self.rows.row(node, at, index % node.value.shape[at])


def _sources(site: Sighting) -> list[Node]:
    return [site.value] if site.law is None else site.arguments


def _argument_axes(site: Sighting, axis: int) -> list[int | None]:
    """Where each argument has the site's ``axis``; None if all rows share it."""
    assert site.law is not None
    batch = site.law.batch_shape
    if site.law.kind != "correlated":
        return [axis if n.value.shape[: len(batch)] == batch else None for n in site.arguments]
    places = [
        axis + n.value.dim() - event - len(batch) for event, n in enumerate(site.arguments, 1)
    ]
    return [place if place >= 0 else None for place in places]


@torch.no_grad()
def _has_rows(site: Sighting, axis: int) -> bool:
    """Whether the law of a row, as it is built here, has the density of that row."""
    law = site.law
    assert law is not None
    if law.gaussian:
        return True
    tensors, axes = [node.value for node in site.arguments], _argument_axes(site, axis)
    try:
        value = site.value.value.nan_to_num(1.0).reshape(law.shape)
        expected = law.build(tensors).log_prob(value)
        for index in (0, law.shape[axis] - 1):
            own = [
                t if at is None else t.select(at, index)
                for t, at in zip(tensors, axes, strict=True)
            ]
            found = narrowed(law, axis).build(own).log_prob(value.select(axis, index))
            row = expected.select(axis, index)
            if found.shape != row.shape or not torch.allclose(found, row, 1e-4, equal_nan=True):
                return False
    except (RuntimeError, ValueError, IndexError):
        return False
    return True


def _first_users(sites: Sequence[Sighting]) -> Iterator[tuple[int, Node, int]]:
    """Each row's number with each latent node that it needs, and the first row that needed it."""
    first: dict[Node, int] = {}
    for number, site in enumerate(sites):
        for node in ancestry([n for n in site.arguments if n.taint & LATENT], first):
            if node.taint & LATENT:
                yield number, node, first.setdefault(node, number)


def _are_linked(sites: Sequence[Sighting]) -> bool:
    """Whether most rows build on what the one before brought, as steps do and components do not."""
    found = list(_first_users(sites))
    linked = {number for number, _, first in found if first == number - 1}
    fresh = {number for number, _, first in found if first == number}
    return 2 * len(linked & fresh) > len(sites) - 1


def _are_used_in_turn(rows: Sequence[Sighting], users: Sequence[Sighting]) -> bool:
    first = {node: number for _, node, number in _first_users(users)}
    order = [first[site.value] for site in rows if site.value in first]
    return order == sorted(order) and 2 * len(set(order)) > len(users)


def _rising(times: Sequence[int | None], may_tie: bool) -> list[int] | None:
    """One row for each step, no later than ``times`` says; None if they are not in time order."""
    known = [time for time in times if time is not None]
    distinct = len(set(known))
    if distinct < 2 or known != sorted(known) or (distinct < len(known) and not may_tie):
        return None
    last = max(place for place, time in enumerate(times) if time is not None)
    rising = [known[-1] + place - last for place in range(len(times))]
    for place in reversed(range(last)):
        own = times[place]
        rising[place] = rising[place + 1] - 1 if own is None else min(own, rising[place + 1] - 1)
    return rising
