"""Run the project from a checkout, on a machine that has only Python 3.11 or later.

    python dev.py run|compare|list|benchmark ...  the `jaxpso` command
    python dev.py test [pytest options]       the tests
    python dev.py card [pytest options]       a broad part of them on an NVIDIA GPU
    python dev.py cuda                        those that compile for a GPU, with none present
    python dev.py optimised [pytest options]  some of them, compiled as users' programs are
    python dev.py oldest [pytest options]     some of them, on the oldest versions supported
    python dev.py newest [pytest options]     the same, on the newest JAX
    python dev.py lint                        ruff, mypy, and the check on imports
    python dev.py docs                        build the manual into `build/manual`
    python dev.py notebooks [--update]        execute the notebooks, and store the outputs if asked
    python dev.py colab                       execute them as Colab would, from a wheel and from git
    python dev.py experiment [--newest] NAME ...  a module of `experiments/`

Each first installs what it needs into `.venv`, unless that is there already. Tasks that need other
versions have environments of their own beside it. On a machine with an NVIDIA GPU, `.venv` gets JAX
for that, and `test` goes on to `card`.
"""

# Old Pythons must be able to read this file, to be told that they are too old.
from __future__ import annotations

import hashlib
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parent
# What Colab has, and so the least that the package may ask for.
OLDEST = "jax==0.7.2 jaxlib==0.7.2 llvmlite==0.44.0 numpy==2.1.3 scipy==1.16.3"
OLDEST += " optax==0.2.8 rich==13.9.4"
PYTHON_FOR_THE_NEWEST_JAX = 3, 12

PYTEST = ["pytest", "-n", "auto", "--dist", "worksteal"]
ON_A_CARD = ["pytest", "@tests/on_a_card.txt"]
# Something of every layer, and most of what leans on JAX's inner workings.
BROAD_PART = """tests/base tests/results tests/problem/test_tracing.py
    tests/problem/test_any_function.py tests/run/test_lowering.py tests/run/test_stepping.py
    tests/batch/test_formats.py::test_a_swarm_of_format_2_goes_on_as_if_never_stopped
    tests/batch/test_instances.py::test_each_instance_keeps_to_its_own_bounds
    tests/batch/test_instances.py::test_shared_data_is_not_copied_for_each
    tests/run/test_derivatives.py::test_projection_onto_a_ball_in_both_modes
    tests/run/test_random.py::test_ask_and_tell_takes_samples_from_anywhere
    tests/pareto/test_hybrid.py tests/fused tests/batch/test_precision.py
    tests/run/test_wrong_results.py::test_a_fixed_index_that_a_scan_is_given_is_checked
    tests/cli/test_distributed.py"""


class Environment(NamedTuple):
    """A virtual environment's folder, its extras of the package, pip's other words, its Python."""

    folder: str
    extras: str
    more: str = ""
    python: str | None = sys.executable


# It compiles for a GPU, and has none of the large libraries that would run on one.
WITH_CUDA = Environment(
    ".venv-cuda",
    "plot",
    "jax-cuda12-plugin jax-cuda12-pjrt nvidia-cuda-nvcc-cu12 hypothesis pytest pytest-xdist",
)


def install(environment: Environment) -> Path:
    """Make an environment, unless it is there already, and return the folder of its programs."""
    home, extras, more = ROOT / environment.folder, environment.extras, environment.more
    programs = home / ("Scripts" if os.name == "nt" else "bin")
    recipe = (ROOT / "pyproject.toml").read_bytes() + f"{ROOT}{extras}{more}".encode()
    stamp = home / f"installed-{hashlib.sha256(recipe).hexdigest()[:12]}"
    if not stamp.exists():
        print(f"Installing jaxpso[{extras}] into {home}", file=sys.stderr)
        if not list(programs.glob("pip*")):
            subprocess.run([str(environment.python), "-m", "venv", home], check=True)
        pip = [programs / "python", "-m", "pip", "install", "--quiet", "--no-compile"]
        wanted = ["--editable", f".[{extras}]", *more.split()]
        subprocess.run([*pip, *wanted], cwd=ROOT, check=True, stdout=sys.stderr)
        stamp.touch()
    return programs


def newest(extras: str) -> Environment:
    """The environment for the newest JAX. Its `python` is `None` if none here can have it."""
    of_pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"), "versions")
    on_the_path = (shutil.which(f"python3.{minor}") for minor in range(12, 20))
    check = f"import sys, ensurepip; sys.exit(sys.version_info < {PYTHON_FOR_THE_NEWEST_JAX})"
    for python in sys.executable, *on_the_path, *sorted(of_pyenv.glob("3.1*/bin/python")):
        if python and subprocess.run([python, "-c", check], capture_output=True).returncode == 0:
            return Environment(".venv-newest", extras, "--upgrade jax", str(python))
    return Environment(".venv-newest", extras, python=None)


def has_a_card() -> bool:
    """Whether there is an NVIDIA GPU that JAX can use, which it does only under Linux."""
    lister = sys.platform == "linux" and shutil.which("nvidia-smi")
    return bool(lister) and b"GPU" in subprocess.run([lister, "-L"], capture_output=True).stdout


def usual(extras: str) -> Environment:
    """The environment for most tasks."""
    return Environment(".venv", extras, "jax[cuda12]" if has_a_card() else "")


def plan(task: str, *rest: str) -> tuple[Environment, list[list[str]]]:
    """A task's environment, and its commands."""
    if task == "test":
        return usual("test"), [[*PYTEST, *rest], *[ON_A_CARD] * (has_a_card() and not rest)]
    if task == "card":
        return usual("test"), [[*ON_A_CARD, *rest]]
    if task == "cuda":
        return WITH_CUDA, [[*PYTEST, "tests/fused/test_gpu_assembling.py", "-k", "xla", *rest]]
    if task == "optimised":
        return Environment(".venv", "test"), [[*PYTEST, "-m", "as_users_compile", *rest]]
    if task == "oldest":
        oldest = Environment(".venv-oldest", "test", OLDEST)
        return oldest, [[*PYTEST, *(rest or BROAD_PART.split())]]
    if task == "newest":
        return newest("test"), [[*PYTEST, *(rest or BROAD_PART.split())]]
    if task == "lint":
        linters = ["ruff check .", "ruff format --check .", "mypy", "lint-imports"]
        return Environment(".venv", "lint"), [linter.split() for linter in linters]
    if task == "docs":
        return Environment(".venv", "docs"), [["mkdocs", "build", *rest]]
    if task == "notebooks":
        return usual("notebooks"), [["python", "notebooks/execute.py", *rest]]
    if task == "colab":
        return Environment(".venv", "lint"), [["python", "notebooks/colab.py", *OLDEST.split()]]
    if task == "experiment" and rest:
        environment = usual("benchmark")
        if rest[0] == "--newest" and rest[1:]:
            environment, rest = newest("benchmark"), rest[1:]
        elif rest[0] == "kernel":
            environment = usual("test")  # That has NVIDIA's assembler.
        elif rest[0] in ("gpu", "lock_step"):
            environment = WITH_CUDA
        return environment, [["python", "-m", f"experiments.{rest[0]}", *rest[1:]]]
    return usual("plot"), [["jaxpso", task, *rest]]


def main(task: str, *rest: str) -> int:
    """Do a task, and return its exit status."""
    environment, commands = plan(task, *rest)
    if environment.python is None:
        needed = ".".join(map(str, PYTHON_FOR_THE_NEWEST_JAX))
        print(f"Skipped: the newest JAX needs Python {needed} or later", file=sys.stderr)
        return 0 if task == "newest" else 1
    programs = install(environment)
    # Ctrl-C reaches the command too, which ends in its own way.
    signal.signal(signal.SIGINT, lambda *details: None)
    variables = os.environ | {"PATH": f"{programs}{os.pathsep}{os.environ.get('PATH', '')}"}
    # pip has compiled nothing, so each module's first import must keep its bytecode.
    variables.pop("PYTHONDONTWRITEBYTECODE", None)
    if task == "optimised":
        variables["JAXPSO_TEST_OPTIMISED"] = "1"
    for program, *words in commands:
        folder = None if program == "jaxpso" else ROOT
        if status := subprocess.call([programs / program, *words], cwd=folder, env=variables):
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
        sys.exit(f"Setting up the environment failed: {error}")
