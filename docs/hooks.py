"""What MkDocs needs to know of this project: its front page, its examples and its parts."""

import dataclasses
import importlib
import inspect
import re
from pathlib import Path
from typing import Any

import griffe
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File, Files

import jaxpso


def on_files(files: Files, config: Any) -> Files:
    """The pages, with the README as `index.md`."""
    readme = (Path(__file__).parents[1] / "README.md").read_text("utf-8")
    files.append(File.generated(config, "index.md", content=readme.replace("](docs/", "](")))
    return files


def on_post_build(config: Any) -> None:
    """Fail unless the reference has every public name."""
    pages = "".join(p.read_text("utf-8") for p in Path(config.site_dir).glob("reference/*.html"))
    for module in jaxpso, jaxpso.constraints, jaxpso.swarm, jaxpso.plots, jaxpso.suites:
        for name in module.__all__:
            if callable(getattr(module, name)) and f'id="{module.__name__}.{name}"' not in pages:
                raise PluginError(f"the reference lacks {module.__name__}.{name}")


class Docstrings(griffe.Extension):
    """Examples become blocks of code, and a part's docstring starts with its settings."""

    def on_instance(self, *, obj: griffe.Object, **more: Any) -> None:
        """Rewrite one docstring."""
        if not obj.docstring:
            return
        text = re.sub(r"(?m)^>>>.*(\n.+)*", "```pycon\n\\g<0>\n```", obj.docstring.value)
        # Where names share an entry, Griffe would take what follows the first space for a type.
        text = re.sub(r"(?m)(?<=^    )\w+(, \w+)+(?=:)", _unbroken, text)
        if obj.is_class and obj.parent.is_module:
            kind = getattr(importlib.import_module(obj.parent.path), obj.name)
            text = _settings(kind) + text
        obj.docstring.value = text


def _unbroken(names: re.Match[str]) -> str:
    return names[0].replace(" ", "\N{NO-BREAK SPACE}")


def _settings(kind: type) -> str:
    """A part's signature, which is made only when its class is."""
    if not issubclass(kind, jaxpso.swarm.Part) or kind in (jaxpso.Problem, jaxpso.State):
        return ""
    given = inspect.signature(kind).parameters.values() if dataclasses.is_dataclass(kind) else ()
    shown = [
        each.name if each.default is each.empty else f"{each.name}={each.default!r}"
        for each in given
        if not repr(each.default).startswith("_")
    ]
    return f"```python\n{kind.__name__}({', '.join(shown)})\n```\n\n"
