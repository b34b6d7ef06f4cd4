"""Every public name is in the reference, and its docstring names its arguments."""

import importlib
import inspect
import re
import runpy
from pathlib import Path

import zdeep

ROOT = Path(__file__).parent.parent
RELEASED = runpy.run_path(str(ROOT / "tests" / "test_released.py"))


def public():
    paths = [f"{module}.{name}" for module in RELEASED["MODULES"] for name in importlib.import_module(module).__all__]
    for path in paths + [f"zdeep.{path}" for path in RELEASED["RETURNED"]]:
        module, _, name = path.rpartition(".")
        if not inspect.ismodule(thing := getattr(importlib.import_module(module), name)):
            yield path, thing


def callables(name, thing):
    """Each with its arguments and its docstring. A class's may be on its constructor."""
    if inspect.isfunction(thing):
        yield name, inspect.signature(thing).parameters, inspect.getdoc(thing) or ""
    elif inspect.isclass(thing):
        docstring = inspect.cleandoc(thing.__doc__ or "")
        if inspect.isfunction(thing.__init__):
            yield name, inspect.signature(thing.__init__).parameters, f"{docstring}\n\n{inspect.getdoc(thing.__init__)}"
        else:
            yield name, getattr(thing, "_fields", ()), docstring
        if thing is zdeep.Env or not issubclass(thing, zdeep.Env):  # the rest of a built-in problem is internal
            for member, found in vars(thing).items():
                if not member.startswith("_"):
                    yield from callables(f"{name}.{member}", getattr(found, "__func__", found))


def documented(docstring):
    sections = re.findall(r"^(?:Args|Attributes):\n((?: .*\n?)+)", docstring, re.MULTILINE)
    return re.findall(r"^    \**(\w+): ", "\n".join(sections), re.MULTILINE)


def test_every_public_name_is_in_the_reference_with_its_arguments():
    pages = "\n".join(page.read_text("utf-8") for page in (ROOT / "docs" / "reference").glob("*.md"))
    listed = set(re.findall(r"^::: (\S+)", pages, re.MULTILINE)) - set(RELEASED["MODULES"])
    assert listed == {name for name, thing in public() if callable(thing)}
    assert [name for name, _ in public() if name not in pages] == []
    missing = [
        f"{name}({argument})"
        for entry in public()
        for name, arguments, docstring in callables(*entry)
        for argument in arguments
        if argument not in ("self", "cls", *documented(docstring))
    ]
    assert missing == []
