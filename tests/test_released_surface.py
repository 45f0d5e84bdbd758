"""Whatever a release made public still takes the same calls. Additions are free."""

import json
from importlib import import_module

import pytest
import surface
from support import DATA

from wpmec_pyomo.cli import parser

ROWS = [
    json.loads(line)
    for path in sorted((DATA / "released").glob("*.jsonl"))
    for line in path.read_text("utf-8").splitlines()
]


def released(part):
    return [(key, row) for kind, key, row in ROWS if kind == part]


def broken_calls(old, new):
    """The parameters through which a call that fitted `old` would not fit `new`."""
    now = {name: (place, kind, default) for place, (name, kind, default) in enumerate(new)}
    broken = []
    for place, (name, kind, default) in enumerate(old):
        new_place, new_kind, new_default = now.pop(name, (None, None, None))
        moved = kind == "POSITIONAL_OR_KEYWORD" and (new_place, new_kind) != (place, kind)
        if new_kind is None or moved or default not in (None, new_default):
            broken.append(name)
    required = (n for n, (_, kind, default) in now.items() if not default and "VAR" not in kind)
    return [*broken, *required]


def test_the_comparison_of_signatures_sees_each_kind_of_break():
    old = surface.parameters(lambda a, b=1, *, c=2: None)
    assert not broken_calls(old, surface.parameters(lambda a=0, b=1, d=3, *, c=2, e=4: None))
    assert broken_calls(old, surface.parameters(lambda a, d=3, b=1, *, c=2: None)) == ["b"]
    assert broken_calls(old, surface.parameters(lambda a, b=5, *, e: None)) == ["b", "c", "e"]


def test_names_and_signatures():
    broken = {}
    for path, old in released("names"):
        module, _, dotted = path.partition(":")
        name, _, member = dotted.partition(".")
        assert name in import_module(module).__all__, path
        thing = getattr(import_module(module), name)
        assert not member or surface.has_member(thing, member), path
        if old is not None:
            new = surface.parameters(getattr(thing, member) if member else thing)
            broken[path] = broken_calls(old, new)
    assert {path: names for path, names in broken.items() if names} == {}


@pytest.mark.parametrize(("command", "flags"), released("commands"))
def test_commands_and_flags(command, flags):
    now = surface.commands()[command]
    required = (name for name, flag in flags.items() if flag["required"])
    needed = [f"{name}=x" if name.startswith("-") else "x" for name in required]
    for name, old in flags.items():
        assert now[name] | {"choices": []} == old | {"choices": []}, name
        for choice in old["choices"] if name.startswith("-") else ():
            parser().parse_args([command, *needed, name.split()[-1], choice])
        assert name.startswith("-") or set(old["choices"]) <= set(now[name]["choices"])
    assert not [name for name in now.keys() - flags.keys() if now[name]["required"]]


def test_model_components():
    now = surface.components()
    for kind, old in released("components"):
        assert {name: now[kind].get(name) for name in old} == old


def test_registered_plugins():
    now = surface.plugins()
    assert all(set(old) <= set(now[kind]) for kind, old in released("plugins"))
