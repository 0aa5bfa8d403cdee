"""Puts the sites of a plain loop into steps, and tells states from numbered parameters."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

from pyroda.errors import ModelError
from pyroda.frontend.names import split_names
from pyroda.frontend.sightings import Sighting
from pyroda.tracing.graph import LATENT, Node


@dataclass(eq=False)
class Entry:
    """A site that may belong to time.

    Attributes:
        name: As the model wrote it.
        declared: Whether the user called it a state.
        index: The number in its name, if any.
        time: The index of the step that it belongs to.
        placed: Whether the index is known to be its time.
        filling: For an observed site with gaps, the sites that fill them.
    """

    name: str
    site: Sighting
    declared: bool = False
    family: str = ""
    index: int | None = None
    time: int = 0
    placed: bool = False
    filling: list[Sighting] = field(default_factory=list)

    @property
    def sources(self) -> list[Node]:
        """The latent nodes that the site reads."""
        nodes = [self.site.value] if self.site.law is None else self.site.arguments
        return [node for node in nodes if node.taint & LATENT]

    @property
    def is_state(self) -> bool:
        return self.site.role != "observed" and bool(self.site.value.taint & LATENT)


def latent_inputs(node: Node) -> Iterator[Node]:
    return (source for source in node.inputs if source.taint & LATENT)


def number_entries(entries: Sequence[Entry]) -> None:
    by_name = {entry.name: entry for entry in entries}
    owners = {entry.site.value: entry for entry in entries if entry.site.role == "latent"}

    def parents(name: str) -> list[str]:
        behind = [_owners_behind(node, owners, limit=200) for node in by_name[name].sources]
        return [owner.name for owner in set().union(*behind)]

    parsed = split_names(by_name, parents)
    for entry in entries:
        entry.family, entry.index = parsed.get(entry.name, (entry.name, None))


def families_of(entries: Iterable[Entry]) -> dict[str, list[Entry]]:
    families = defaultdict(list)
    for entry in entries:
        families[entry.family].append(entry)
    return families


def find_parameters(entries: Sequence[Entry]) -> set[str]:
    """The names of the numbered sites that are parameters.

    A family is one of parameters if it is complete before the first observation, is no chain
    through time, and is used as states never are: by many steps, by an earlier step, or only
    to set the prior of the initial state.
    """
    entries = [entry for entry in entries if entry.site.law or entry.index is not None]
    start = _start_of_data(entries)
    later = {entry.family for entry in entries[start:]}
    early = {
        family: members
        for family, members in families_of(entries[:start]).items()
        if family not in later and not any(member.declared for member in members)
    }
    if not early:
        return set()
    indices = [e.index for e in entries if e.family not in early and e.index is not None]
    last = max(indices or [entry.index or 0 for entry in entries])
    readers = _readers(entries, {member for members in early.values() for member in members})
    names: set[str] = set()
    for members in early.values():
        if not _is_state_family(members, readers, last):
            names.update(member.name for member in members)
    return names


def _start_of_data(entries: Sequence[Entry]) -> int:
    """The position of the first observation, or the number of entries if there is none.

    A conditioned site that reads no latent value may be a fixed parameter. In the last row and
    after that row's states it is data: a series of one row has no later member to show it.
    """
    last = max((entry.index for entry in entries if entry.index is not None), default=None)
    after_state = False
    candidates: list[int] = []
    for position, entry in enumerate(entries):
        site, in_last_row = entry.site, last is not None and entry.index == last
        if site.role == "latent":
            after_state, candidates = in_last_row, []
        elif site.role == "observed" and (entry.sources or not site.given):
            return min(candidates, default=position)
        elif site.role == "observed" and after_state and in_last_row:
            candidates.append(position)
    return min(candidates, default=len(entries))


def _is_state_family(members: list[Entry], readers: dict[Entry, list[Entry]], last: int) -> bool:
    spans = max(member.index or 0 for member in members) >= last
    chained = any(reader.family == m.family for m in members for reader in readers[m])
    if not any(member.is_state for member in members):
        return spans and len(members) > 1
    computed = len(members) > 2 and not any(member.site.law for member in members)
    if spans and (chained or computed):
        return True
    for member in members:
        times = {reader.index for reader in readers[member] if reader.index is not None}
        if member.index is None or len(times) > 2 or (len(times) == 2 and last in times):
            return False
        if times and min(times) < member.index:
            return False
        feeds_prior = all(
            r.site.role == "latent" and r.index == member.index for r in readers[member]
        )
        if feeds_prior and not spans:
            return False
    return True


def _readers(entries: Sequence[Entry], wanted: set[Entry]) -> dict[Entry, list[Entry]]:
    """The sites that read each wanted site, directly or through a value computed once."""
    owners: dict[Node, Entry] = {}
    reads: dict[Node, list[Entry]] = {}
    for entry in entries:
        pending = entry.sources
        while pending:
            node = pending.pop()
            if node not in reads:
                reads[node] = []
                pending.extend(latent_inputs(node))
            reads[node].append(entry)
        if entry.is_state and entry.site.value not in owners:
            owners[entry.site.value] = entry
            reads.setdefault(entry.site.value, [])
    result: dict[Entry, list[Entry]] = {entry: [] for entry in wanted}
    for node, readers in reads.items():
        if node in owners:
            roots: Iterable[Entry] = [owners[node]]
        elif len({reader.index for reader in readers}) > 2:
            roots = _owners_behind(node, owners)
        else:
            continue
        for root in wanted.intersection(roots):
            result[root] += [reader for reader in readers if reader is not root]
    return result


def _owners_behind(node: Node, owners: dict[Node, Entry], limit: int = 1000) -> set[Entry]:
    """The sites that a node is computed from; none if it ends a long recursion."""
    seen: set[Node] = set()
    pending = [node]
    while pending and len(seen) < limit:
        node = pending.pop()
        if node not in seen:
            seen.add(node)
            pending.extend(() if node in owners else latent_inputs(node))
    return set() if pending else {owners[node] for node in seen if node in owners}


def arrange(entries: Sequence[Entry]) -> list[list[Entry]]:
    """The entries by step. A site belongs to its index, or to the newest state that it reads."""
    families = families_of(entries)
    longest = max(map(len, families.values()))
    # A lone deterministic site is a summary, often of the whole path, and no part of a step.
    entries = [
        entry
        for position, entry in enumerate(entries)
        if entry.site.law
        or entry.declared
        or (entry.index is not None and len(families[entry.family]) > 1)
        or (entry.index is not None and (longest < 3 or position < len(families)))
    ]
    first = min((entry.index for entry in entries if entry.index is not None), default=0)
    newest = _place(entries, first)
    _align(families_of(entries), newest, first)
    steps = defaultdict(list)
    for entry in entries:
        steps[entry.time].append(entry)
    ordered = [steps[time] for time in sorted(steps)]
    # Lags before time 0 are part of the initial state.
    while (
        len(ordered) > 1
        and ordered[1][0].time <= 0
        and not _has_observation(ordered[0] + ordered[1])
    ):
        for entry in ordered[0]:
            entry.family = entry.name
        ordered[:2] = [ordered[0] + ordered[1]]
    for step in ordered:
        _name_sites(step)
    return [[own for entry in step for own in _with_filling(entry)] for step in ordered]


def _with_filling(entry: Entry) -> Iterator[Entry]:
    yield entry
    for site in entry.filling:
        site.name = entry.site.name + site.name.removeprefix(entry.name)
        yield Entry(entry.name, site, family=site.name, index=entry.index, time=entry.time)


def _has_observation(entries: Iterable[Entry]) -> bool:
    return any(entry.site.role == "observed" for entry in entries)


def _place(entries: Sequence[Entry], first: int) -> dict[Entry, Entry | None]:
    """Set each entry's time, and return the newest state that each reads."""
    latest: dict[Node, Entry | None] = {}
    newest = {}

    def newer(sources: Iterable[Node]) -> Entry | None:
        found = [entry for source in sources if (entry := latest[source]) is not None]
        return max(found, key=lambda entry: entry.time, default=None)

    for entry in entries:
        pending = entry.sources
        while pending:
            node = pending[-1]
            if node not in latest:
                if waiting := [source for source in latent_inputs(node) if source not in latest]:
                    pending.extend(waiting)
                    continue
                latest[node] = newer(latent_inputs(node))
            pending.pop()
        source = newest[entry] = newer(entry.sources)
        entry.time = first if entry.index is None else entry.index
        if source is not None:
            entry.time = max(entry.time, source.time)
        if entry.is_state:
            latest[entry.site.value] = entry
            entry.site.value.label = entry.name
    return newest


def _align(families: dict[str, list[Entry]], newest: dict[Entry, Entry | None], first: int) -> None:
    """Move the families that are numbered out of step with the states."""
    states = [entry for members in families.values() for entry in members if entry.is_state]
    times = {entry.time for entry in states}
    same_step = {source.family for e, source in newest.items() if source and source.time == e.time}
    for family, members in families.items():
        own = [member.time for member in members]
        if members[0].placed:
            continue
        if all(member.site.role == "observed" for member in members):
            sources = [source.time for member in members if (source := newest[member])]
            rising = len(sources) == len(members) > 1 and all(a < b for a, b in pairwise(sources))
            if rising and not times.issuperset(own):
                for member, time in zip(members, sources, strict=True):
                    member.time = time
        elif own == list(range(first, max(times, default=first))) and len(own) > 1:
            # Noise numbered t that drives the state numbered t + 1.
            if family not in same_step and not any(newest[member] for member in members):
                for member in members:
                    member.time += 1


def _name_sites(step: list[Entry]) -> None:
    for family, members in families_of(step).items():
        if len(members) > 1 and any(member.is_state for member in members):
            raise ModelError(
                f"Site '{members[1].name}' depends on a later step, so the model does not run "
                "forward in time. Number the sites in the order in which they are drawn, or, if "
                f"they are parameters, use pyroda.declare(model, parameters=['{family}'])."
            )
        for member in members:
            member.site.name = family if len(members) == 1 else member.name
