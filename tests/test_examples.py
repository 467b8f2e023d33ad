"""Every example in the README, the docs and the docstrings."""

import doctest
import importlib
import pkgutil
import re
import shlex

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import ROOT

import jaxpso
from jaxpso._cli.arguments import parse

PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").rglob("*.md"))]
# These have single runs, batches, derivatives, fronts and black boxes. Optimising is slow.
OPTIMISED_PAGES = "README", "default-solver", "jax-pipelines", "pareto", "problems", "simulators"
MODULES = [
    importlib.import_module(found.name)
    for found in pkgutil.walk_packages(jaxpso.__path__, "jaxpso.")
]
DOCSTRINGS = [
    test for module in MODULES for test in doctest.DocTestFinder().find(module) if test.examples
]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


def pages_with_examples():
    for page in PAGES:
        if blocks(page, "python"):
            marks = [pytest.mark.as_users_compile] if page.stem in OPTIMISED_PAGES else []
            yield pytest.param(page, marks=marks, id=page.name)


@pytest.fixture
def jax_as_it_comes():
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", True)


@pytest.mark.slow
@pytest.mark.usefixtures("jax_as_it_comes")
@pytest.mark.parametrize("page", list(pages_with_examples()))
def test_a_pages_examples_run_in_order(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    program = "\n".join(blocks(page, "python"))
    assert "assert" in program, "a page's examples must check what they claim"
    exec(compile(program, page.name, "exec"), {"__name__": "__main__"})


@pytest.mark.slow
@pytest.mark.parametrize("test", DOCSTRINGS, ids=lambda test: test.name)
def test_a_docstrings_example_gives_what_it_shows(test):
    test.globs = {"jax": jax, "jnp": jnp, "np": np, "jaxpso": jaxpso}
    assert doctest.DocTestRunner().run(test).failed == 0


def test_the_command_lines_in_the_docs_are_valid():
    text = "\n".join(block for page in PAGES for block in blocks(page, "sh"))
    commands = re.findall(r"(?:jaxpso|dev\.py) ((?:run|compare|list)\b.*)", text)
    assert len(commands) > 5
    for command in commands:
        assert parse(shlex.split(command, comments=True)).command == command.split()[0]


def test_the_links_between_pages_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


def test_every_public_name_has_a_docstring_of_its_own():
    packages = jaxpso.constraints, jaxpso.swarm, jaxpso.plots, jaxpso.suites, jaxpso.variables
    for module in jaxpso, jaxpso.pareto, *packages:
        for name in module.__all__:
            if callable(item := getattr(module, name)):
                assert item.__doc__ and not item.__doc__.startswith(f"{name}("), name
