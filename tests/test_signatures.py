"""Every call that a release accepted is still accepted.

To record a release, run this file with that release installed: python test_signatures.py > signatures.json
"""

import importlib
import inspect
import json
import sys
from functools import reduce
from pathlib import Path

import pytest

MODULES = ("fidcheck", "fidcheck.tensors", "fidcheck.adapter")
RELEASES = sorted((Path(__file__).parent / "data").glob("release*/signatures.json"))
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def parameters(item):
    """For each: its name, its kind, and whether it must be given. ``None`` for what is not called."""
    try:
        found = inspect.signature(item).parameters.values()
    except (TypeError, ValueError):
        return None
    return [[each.name, each.kind.name, each.default is each.empty and "VAR" not in each.kind.name] for each in found]


def public():
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            yield f"{module.__name__}:{name}", parameters(item := getattr(module, name))
            members = dir(item) if isinstance(item, type) else []
            for member in (each for each in members if not each.startswith("_")):
                yield f"{module.__name__}:{name}.{member}", parameters(getattr(item, member))


def breaks(old, new):
    kinds = {name: kind for name, kind, _ in new}
    for k, (name, kind, _) in enumerate(old):
        if kind in POSITIONAL and not (k < len(new) and new[k][1] in POSITIONAL):
            yield f"{name} is no longer taken by position"
        elif kind == "POSITIONAL_OR_KEYWORD" and new[k][0] != name and kinds.get(name) != "KEYWORD_ONLY":
            yield f"{name} has moved"
        elif kind == "KEYWORD_ONLY" and name not in kinds:
            yield f"{name} is gone"
    yield from (
        f"{name} is now required" for name, _, must in new if must and [name, True] not in [p[::2] for p in old]
    )


@pytest.mark.parametrize("path", RELEASES, ids=lambda path: path.parent.name)
def test_a_release_keeps_its_signatures(path):
    found = []
    for key, old in json.loads(path.read_text()).items():
        module, _, name = key.partition(":")
        item = reduce(lambda owner, part: getattr(owner, part, ...), name.split("."), importlib.import_module(module))
        problems = ["it is gone"] if item is ... else breaks(old or [], parameters(item) if old else [])
        found += [f"{key}: {problem}" for problem in problems]
    assert not found, "\n".join(found)


@pytest.mark.parametrize(("labelled", "label"), [(False, None), (True, "filter 1")])
def test_the_link_of_the_first_release(labelled, label):
    from fidcheck import Monitor
    from fidcheck.adapter import Link

    assert Link(Monitor(), None, False, labelled, False).track("filter").label == label


if __name__ == "__main__":
    sys.stdout.write("{\n" + ",\n".join(f"{json.dumps(key)}: {json.dumps(each)}" for key, each in public()) + "\n}\n")
