"""The defaults that a checkpoint was written with. It goes on with those, whatever today's are."""

from pathlib import Path
from typing import Any

from jaxpso._core import checks
from jaxpso._files import archive
from jaxpso._jobs import cluster
from jaxpso._problem.problem import Problem

# Up to format 3, this was the `equality_tol` of a problem that gave none.
_EARLIER_EQUALITY_TOL = 1e-4


def with_saved_defaults(path: Path, problem: Problem, dtype: Any) -> tuple[Problem, Any]:
    """The problem and the precision, with a checkpoint's values for what the user left out."""
    checks.instance("problem", problem, Problem, "a jaxpso.Problem")

    def read() -> dict[str, Any]:
        return archive.settings_in(path, "checkpoint") if path.exists() else {}

    saved = cluster.on_first(read)
    if problem.equality_tol is None and saved.get("equality_tol") == _EARLIER_EQUALITY_TOL:
        problem = problem._with(equality_tol=_EARLIER_EQUALITY_TOL)
    is_known = saved.get("precision") in ("float32", "float64")  # Damage is reported later.
    return problem, saved["precision"] if dtype is None and is_known else dtype
