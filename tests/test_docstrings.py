"""`help()` is of use on every public name: a NumPy-style docstring, and a short signature."""

import inspect
import re
from importlib import import_module

import pytest
import surface

SECTION = re.compile(r"(?m)^(\w[\w ]*)\n-{3,}\n")
SECTIONS = {"Parameters", "Attributes", "Returns", "Raises", "Warns", "See Also", "Notes"}
# Characters of type hints in one signature, past which help() is hard to read.
MOST_TYPE_HINTS = 300


def public(path):
    module, _, dotted = path.partition(":")
    thing = import_module(module)
    for name in dotted.split("."):
        thing = getattr(thing, name, None)
    return thing


def is_ours(thing):
    """Cones inherit some methods from Pyomo."""
    return callable(thing) and thing.__module__.startswith("wpmec_pyomo")


NAMES = {path: row for path, row in surface.names().items() if is_ours(public(path))}


def sections(text):
    _, *parts = SECTION.split(text)
    return dict(zip(parts[::2], parts[1::2], strict=True))


@pytest.mark.parametrize("path", NAMES)
def test_a_public_function_or_class_is_documented(path):
    thing = public(path)
    found = sections(thing_doc := inspect.cleandoc(thing.__doc__ or ""))
    assert re.match(r".+\.(\n\n|$)", thing_doc), "it starts with a summary of one line"
    assert found.keys() <= SECTIONS
    if NAMES[path] is None:  # Only the package constructs it.
        return
    entries = re.findall(r"(?m)^\S[^:\n]*", found.get("Parameters") or found.get("Attributes", ""))
    described = set(re.findall(r"\w+", " ".join(entries)))
    assert {name for name, *_ in NAMES[path]} - {"self"} <= described
    signature = inspect.signature(thing)
    assert sum(len(str(p.annotation)) for p in signature.parameters.values()) <= MOST_TYPE_HINTS
    if not inspect.isclass(thing):
        assert ("Returns" in found) == (signature.return_annotation not in (None, "None"))


def test_every_public_property_is_documented():
    properties = [path for path in surface.names() if isinstance(public(path), property)]
    assert len(properties) > 50
    assert [path for path in properties if not public(path).__doc__] == []
