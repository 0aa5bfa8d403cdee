"""Programs written against a released interface keep working."""

import json
from functools import cache
from pathlib import Path

import pytest

from tests.support.interface import interface

RELEASES = sorted((Path(__file__).parent / "fixtures").glob("interface-*.json"))
RELEASED = [
    pytest.param(name, entry, id=f"{path.stem}-{name}")
    for path in RELEASES
    for name, entry in json.loads(path.read_text()).items()
]
present = cache(interface)


def breaks(released, now):
    """How a call that suited the ``released`` arguments could fail, or mean something else."""
    places = {name: (place, kind, default) for place, (name, kind, default) in enumerate(now)}
    found = []
    for place, (name, kind, default) in enumerate(released):
        new_place, new_kind, new_default = places.get(name, (None, None, None))
        if kind.startswith("VAR"):
            kept = kind in [own for _, own, _ in now]
        elif kind == "KEYWORD_ONLY":
            kept = new_kind in (kind, "POSITIONAL_OR_KEYWORD")
        else:
            kept = (new_place, new_kind) == (place, kind)
        if not kept or (default is not None and new_default != default):
            found.append(name)
    known = {name for name, _, _ in released}
    required = [name for name, kind, default in now if default is None and "VAR" not in kind]
    return found + [name for name in required if name not in known]


@pytest.mark.parametrize("name, released", RELEASED)
def test_a_released_name_keeps_its_arguments_and_attributes(name, released):
    now = present()[name]
    assert breaks(released.get("arguments", []), now.get("arguments", [])) == []
    assert set(released.get("bases", ())) <= set(now.get("bases", ()))
    for attribute, own in released.get("attributes", {}).items():
        assert attribute in now["attributes"]
        assert breaks(own or [], now["attributes"][attribute] or []) == [], attribute


def test_each_kind_of_break_is_noticed():
    first, second = ["a", "POSITIONAL_OR_KEYWORD", None], ["b", "POSITIONAL_OR_KEYWORD", "1"]
    assert RELEASED
    assert breaks([first, second], [first, second, ["c", "KEYWORD_ONLY", "2"]]) == []
    assert breaks([first, second], [first]) == ["b"]
    assert breaks([first, second], [second, first]) == ["a", "b"]
    assert breaks([first, second], [first, ["b", "POSITIONAL_OR_KEYWORD", "2"]]) == ["b"]
    assert breaks([first], [first, ["c", "KEYWORD_ONLY", None]]) == ["c"]
