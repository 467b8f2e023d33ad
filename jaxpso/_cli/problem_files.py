"""Finding the problem that a word on the command line stands for."""

import importlib.util
import os
import sys
import types
from pathlib import Path

from jaxpso import suites
from jaxpso._problem.problem import Problem


def is_file(word: str) -> bool:
    """Whether the word is meant as a path, not as a benchmark's name."""
    path = Path(word)
    benchmark = word.lower() in (*suites._EVERY_SUITE, *suites._EVERY_NAME)
    return not benchmark and (path.suffix.lower() == ".py" or path.name != word or path.is_file())


def find_problem(
    word: str, directory: Path, variables: int | None = None, data: str | None = None
) -> Problem:
    """Return a benchmark by its name, or the `problem` that a Python file defines.

    The file is found from `directory` and runs there, even if an earlier file called `chdir`.
    """
    os.chdir(directory)
    if not is_file(word):
        return suites.get(word, variables=variables, data=data)
    if variables is not None or data is not None:
        raise ValueError(f"--variables and --data are for the problems of cec2017, not for {word}")
    path = Path(word).expanduser()
    # The module takes the file's name, if that is free, so that worker processes can import it.
    free = path.stem.isidentifier() and path.stem not in sys.modules
    if free and (other := importlib.util.find_spec(path.stem)):
        free = Path(other.origin or "").resolve() == path.resolve()
    module = types.ModuleType(path.stem if free else "_jaxpso_problem")
    module.__file__ = str(path.absolute())
    code = compile(_read_source(path), str(path), "exec", dont_inherit=True)
    # As for a script: it has no arguments, its neighbours can be imported, and dataclasses can find
    # their module.
    sys.argv = [str(path)]
    sys.path.insert(0, str(path.resolve().parent))
    sys.modules[module.__name__] = module
    exec(code, vars(module))
    problem = getattr(module, "problem", None)
    if not isinstance(problem, Problem):
        found = "does not" if problem is None else f"it is a {type(problem).__name__}"
        raise ValueError(f"{word} must define `problem` as a jaxpso.Problem, but {found}")
    return problem if problem.name else problem.replace(name=path.stem)


def _read_source(path: Path) -> str:
    try:
        return importlib.util.decode_source(path.read_bytes())
    except (SyntaxError, UnicodeDecodeError):
        raise ValueError(f"{path} is not UTF-8 text: save it as UTF-8") from None
