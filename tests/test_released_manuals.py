"""The programs in each released manual, as they stood there, and the files that they wrote."""

import shlex
import shutil

import numpy as np
import pytest
from support import ROOT

import jaxpso
from jaxpso._cli.arguments import parse

MANUALS = ROOT / "tests/data/manuals"
RELEASES = sorted(folder.name for folder in MANUALS.iterdir())
# A program that stands in several releases is run once.
PROGRAMS = {path.read_text("utf-8"): path for path in sorted(MANUALS.glob("*/*.txt"))}
# The changelog's steps that these programs need. The README's checks the value of an old tolerance.
UPGRADES = {"x[1] - x[0] ** 2,\n)": "x[1] - x[0] ** 2,\n    equality_tol=1e-4,\n)"}
# The optimum of g06, from the report of CEC 2006.
G06 = -6961.81387558015


@pytest.mark.slow
@pytest.mark.parametrize("path", PROGRAMS.values(), ids=lambda p: f"{p.parent.name}/{p.stem}")
def test_a_pages_program_runs_after_the_changelogs_steps(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    program = path.read_text("utf-8")
    assert "assert" in program
    for old, new in UPGRADES.items():
        program = program.replace(old, new)
    exec(compile(program, path.name, "exec"), {"__name__": "__main__"})


@pytest.mark.parametrize("release", RELEASES)
def test_its_command_lines_are_still_valid(release):
    for command in (MANUALS / release / "commands").read_text().splitlines():
        assert parse(shlex.split(command)).command == command.split()[0]


@pytest.mark.filterwarnings("ignore:checkpoint .* goes on")
@pytest.mark.parametrize("release", RELEASES)
def test_its_result_opens_and_its_checkpoint_resumes(release, tmp_path):
    """`result.npz` is from the page on files, and `g06.npz` is the studies page's first sitting."""
    saved = jaxpso.load(MANUALS / release / "result.npz")
    with np.load(MANUALS / release / "result.npz") as file:
        np.testing.assert_array_equal(saved.x, file["x"])
    path = shutil.copy(MANUALS / release / "g06.npz", tmp_path)
    options = {"runs": 10, "max_evals": 20_000, "history": True, "checkpoint": path}
    resumed = jaxpso.minimize(jaxpso.suites.get("g06"), jaxpso.pso(), **options)
    assert (resumed.evals == 20_000).all()
    np.testing.assert_allclose(resumed.fun, saved.fun, rtol=1e-4)
    np.testing.assert_allclose(resumed.fun, G06, rtol=0.01)
