"""docs/api.md matches the docstrings. ``python -m tests.test_api_reference`` rewrites it."""

import inspect
import re
from functools import cached_property
from pathlib import Path

import dro_toolkit

PAGE = Path(__file__).parent.parent / "docs" / "api.md"
MODULES = (dro_toolkit, dro_toolkit.applications, dro_toolkit.plot)
INTRODUCTION = """# API reference

These are all the public names; any other module may change between releases. The page is generated
from the docstrings by `python -m tests.test_api_reference`.
"""


def signature(name, function):
    parameters = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return f"{name}{inspect.Signature(bare)}"


def markdown(docstring):
    """NumPy-style sections become bold lines, and their entries a list."""
    head, *sections = re.split(r"^(\w[\w ]*)\n-{3,}\n", docstring.replace("``", "`"), flags=re.M)
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        entries = re.sub(r"^(\S.*)\n {4}", r"- `\1`: ", body, flags=re.M).replace("\n    ", "\n  ")
        head += f"**{title}**\n\n{entries}"
    return head.strip()


def members(kind):
    fields = [name for name in getattr(kind, "__dataclass_fields__", getattr(kind, "_fields", ()))]
    if fields := [f"`{name}`" for name in fields if not name.startswith("_")]:
        yield f"- Fields: {', '.join(fields)}."
    own = [base for base in kind.__mro__ if base.__module__.startswith("dro_toolkit")]
    foreign = {name for base in kind.__mro__ if base not in own for name in vars(base)}
    for name in sorted({name for base in own for name in vars(base)} - foreign):
        member = getattr(kind, name)
        if not name.startswith("_") and (inspect.isroutine(member) or isinstance(member, property)):
            summary = " ".join((inspect.getdoc(member) or "").split("\n\n")[0].split())
            plain = isinstance(member, property | cached_property)
            yield f"- `.{name if plain else signature(name, member)}`: {markdown(summary)}".rstrip(
                ": "
            )


def entry(name, thing):
    is_class = inspect.isclass(thing)
    made_by_users = not is_class or (
        "__init__" in vars(thing) and not hasattr(thing, "__dataclass_fields__")
    )
    parts = [f"### `{name}`"]
    if made_by_users:
        parts.append(f"`{signature(name, thing.__init__ if is_class else thing)}`")
    parts.append(markdown(inspect.getdoc(thing)))
    if is_class and (listed := list(members(thing))):
        parts.append("**Members**\n\n" + "\n".join(listed))
    return "\n\n".join(parts)


def reference():
    sections = [INTRODUCTION.strip()]
    for module in MODULES:
        things = {name: getattr(module, name) for name in sorted(module.__all__, key=str.lower)}
        sections.append(f"## `{module.__name__}`")
        sections += [
            entry(name, thing) for name, thing in things.items() if not inspect.ismodule(thing)
        ]
    return "\n\n".join(sections) + "\n"


def test_the_page_is_up_to_date():
    assert PAGE.read_text(encoding="utf-8") == reference()


if __name__ == "__main__":
    PAGE.write_text(reference(), encoding="utf-8")
