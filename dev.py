"""Run the project from a checkout, on a machine that has only Python 3.11 or later.

    python dev.py run|compare|list ...   the `jaxpso` command
    python dev.py test [pytest options]  the tests
    python dev.py lint                   ruff, mypy, and the check on imports
    python dev.py notebooks              execute the notebooks
    python dev.py experiment NAME ...    a module of `experiments/`

Each first installs what it needs into `.venv`, unless that is there already.
"""

import hashlib
import os
import signal
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent
HOME = ROOT / ".venv"
PROGRAMS = HOME / ("Scripts" if os.name == "nt" else "bin")


def install(extras: str) -> None:
    """Make the environment, and install the package with these extras."""
    recipe = (ROOT / "pyproject.toml").read_bytes() + str(ROOT).encode() + extras.encode()
    stamp = HOME / f"installed-{hashlib.sha256(recipe).hexdigest()[:12]}"
    if stamp.exists():
        return
    print(f"Installing jaxpso[{extras}] into {HOME}", file=sys.stderr)
    if not list(PROGRAMS.glob("pip*")):
        venv.create(HOME, with_pip=True, symlinks=os.name != "nt")
    pip = [PROGRAMS / "python", "-m", "pip", "install", "--quiet", "--editable", f".[{extras}]"]
    subprocess.run(pip, cwd=ROOT, check=True, stdout=sys.stderr)
    stamp.touch()


def main(task: str, *rest: str) -> int:
    """Do a task, and return its exit status."""
    if task == "test":
        extras, commands = "test", [["pytest", "-n", "auto", "--dist", "loadfile", *rest]]
    elif task == "lint":
        linters = ["ruff check .", "ruff format --check .", "mypy", "lint-imports"]
        extras, commands = "lint", [linter.split() for linter in linters]
    elif task == "notebooks":
        extras, commands = "notebooks", [["python", "notebooks/execute.py", *rest]]
    elif task == "experiment" and rest:
        extras, commands = "benchmark", [["python", "-m", f"experiments.{rest[0]}", *rest[1:]]]
    else:
        extras, commands = "plot", [["jaxpso", task, *rest]]
    install(extras)
    # Ctrl-C reaches the command too, which ends in its own way.
    signal.signal(signal.SIGINT, lambda *details: None)
    environment = os.environ | {"PATH": f"{PROGRAMS}{os.pathsep}{os.environ.get('PATH', '')}"}
    for program, *words in commands:
        folder = None if program == "jaxpso" else ROOT
        if status := subprocess.call([PROGRAMS / program, *words], cwd=folder, env=environment):
            return status
    return 0


if __name__ == "__main__":
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("jaxpso needs Python 3.11 or later")
    if sys.argv[1:] in ([], ["-h"], ["--help"]):
        sys.exit(__doc__)
    try:
        sys.exit(main(*sys.argv[1:]))
    except subprocess.CalledProcessError as error:
        sys.exit(f"Setting up {HOME} failed: {error}")
