"""What MkDocs needs to know of this project: its front page, its examples and its parts."""

import dataclasses
import enum
import importlib
import inspect
import re
import textwrap
from pathlib import Path
from typing import Any

import griffe
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File, Files

import jaxpso

_MODULES = (
    jaxpso,
    jaxpso.constraints,
    jaxpso.pareto,
    jaxpso.plots,
    jaxpso.suites,
    jaxpso.swarm,
    jaxpso.variables,
)
_RETURNED_ONLY = jaxpso.Progress, jaxpso.Result, jaxpso.State, jaxpso.Summary


def on_files(files: Files, config: Any) -> Files:
    """The pages, with the README as `index.md`, and the changelog."""
    for source, page in {"README.md": "index.md", "CHANGELOG.md": "CHANGELOG.md"}.items():
        text = (Path(__file__).parents[1] / source).read_text("utf-8")
        files.append(File.generated(config, page, content=text.replace("](docs/", "](")))
    return files


def on_page_markdown(markdown: str, **more: Any) -> str:
    """A page, less the line that tells a reader of its source how to build it."""
    return re.sub(r"(?m)^`python dev.py docs` fills this page.*", "", markdown)


def on_post_build(config: Any) -> None:
    """Fail unless the reference has every public name."""
    pages = "".join(p.read_text("utf-8") for p in Path(config.site_dir).glob("reference/*.html"))
    for module in _MODULES:
        for name in module.__all__:
            if callable(getattr(module, name)) and f'id="{module.__name__}.{name}"' not in pages:
                raise PluginError(f"the reference lacks {module.__name__}.{name}")


class Docstrings(griffe.Extension):
    """Examples become blocks of code, and a class's docstring starts with its signature."""

    def on_instance(self, *, obj: griffe.Object, **more: Any) -> None:
        """Rewrite one docstring."""
        if not obj.docstring:
            return
        text = re.sub(r"(?m)^>>>.*(\n.+)*", "```pycon\n\\g<0>\n```", obj.docstring.value)
        text = re.sub(r"(?m)(?<=^    )\w+(, \w+)+(?=:)", _shared_entry, text)
        if obj.is_class and obj.parent.is_module:
            text = _signature(_in_module(obj, obj.name)) + text
        obj.docstring.value = text

    def on_function_instance(self, *, func: griffe.Function, **more: Any) -> None:
        """Show the value of a default that is a named constant."""
        for parameter in func.parameters:
            if isinstance(parameter.default, griffe.ExprName) and parameter.default.name.isupper():
                parameter.default = repr(_in_module(func, parameter.default.name))


def _in_module(obj: griffe.Object, name: str) -> Any:
    return getattr(importlib.import_module(obj.module.path), name)


def _shared_entry(names: re.Match[str]) -> str:
    """Names with no type. Griffe would take for one what follows a space, or the entry before's."""
    return names[0].replace(" ", "\N{NO-BREAK SPACE}") + " ()"


def _signature(kind: type) -> str:
    """How a class is called, which for a part or a named tuple is not in its source."""
    if kind in _RETURNED_ONLY or issubclass(kind, enum.Enum) or not _is_public(kind):
        return ""
    shown = []
    for each in inspect.signature(kind).parameters.values():
        if each.kind is each.KEYWORD_ONLY and "*" not in shown:
            shown.append("*")
        private = repr(each.default).startswith("_")
        if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD) and not private:
            required = each.default is each.empty or each.default is dataclasses.MISSING
            shown.append(each.name if required else f"{each.name}={each.default!r}")
    line = f"{kind.__name__}({', '.join(shown)})"
    lines = textwrap.fill(line, 80, subsequent_indent=" " * (len(kind.__name__) + 1))
    return f"```python\n{lines}\n```\n\n"


def _is_public(kind: type) -> bool:
    return any(getattr(module, kind.__name__, None) is kind for module in _MODULES)
