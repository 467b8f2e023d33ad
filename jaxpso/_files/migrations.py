"""All that is needed only for files of earlier formats. `docs/files.md` has today's."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxpso._core import checks
from jaxpso._core.layout import format_path
from jaxpso._engine.status import Status
from jaxpso._files import archive
from jaxpso._files.archive import name_leaves, read_array
from jaxpso._files.identity import digest
from jaxpso._jax import cluster
from jaxpso._problem.problem import Problem
from jaxpso._solvers.adapters.search import Generation
from jaxpso._solvers.default.explorers.swarm import SwarmProgress
from jaxpso._solvers.default.outer_approximation import OuterModel
from jaxpso._solvers.models.search import ModelState
from jaxpso._solvers.random.descent.state import StochasticState
from jaxpso.swarm._engine import SwarmState

# Up to format 3, this was the `equality_tol` of a problem that gave none.
_EARLIER_EQUALITY_TOL = 1e-4
# Up to format 3 a search's state was one flat dict of parts. A part of one of these types had this
# key. Any other had its present name, without the fields that now group the parts.
_EARLIER_KEYS: dict[type, str] = {
    SwarmState: "swarm",
    SwarmProgress: "swarm_progress",
    ModelState: "models",
    OuterModel: "model",
    StochasticState: "descent",
}
_GROUPS = re.compile(r"^((inner|explorers|local|refining|scalar)\.)*")


def apply_saved_defaults(path: Path, problem: Problem, dtype: Any) -> tuple[Problem, Any]:
    """Give the problem and the precision, with a checkpoint's values for what the user left out."""
    checks.instance("problem", problem, Problem, "a jaxpso.Problem")

    def read() -> dict[str, Any]:
        return archive.read_settings(path, "checkpoint") if path.exists() else {}

    saved = cluster.on_first(read)
    if problem.equality_tol is None and saved.get("equality_tol") == _EARLIER_EQUALITY_TOL:
        problem = problem._with(equality_tol=_EARLIER_EQUALITY_TOL)
    is_known = saved.get("precision") in ("float32", "float64")  # Damage is reported later.
    return problem, saved["precision"] if dtype is None and is_known else dtype


def upgrade_result(fields: dict[str, Any], version: int) -> None:
    """Give the fields of an older result what they lack, in place."""
    if version < 2:
        fields["by_instance"] = False
    if version < 3 and fields["history"]:
        fields["history"]["report"] = {}


def upgrade_checkpoint(
    stored: dict[str, Any], settings: dict[str, Any], version: int, now: dict[str, Any]
) -> None:
    """Give an older checkpoint what it lacks, in place. `now` are the present job's settings."""
    if version < 2:
        _unpack_chunks(stored, settings)
        settings.update(instances=None, data=digest(None))
    if version < 3:
        stored.update(sums=None, calls={"place": (0, 1), "runs": (), "aux": {}})
        settings.update(constants=None, variables=None, precondition=False, random=False)
        settings.update(points=None, objectives=None, tables=now["tables"])
    if version < 4:
        settings.update(objects=now["objects"], compiler="xla")
        if settings.get(
            "solver"
        ):  # It lists all the explorers, and CMA-ES no longer starts descents.
            old, new = (
                f"'name': 'strategy', 'share': 2.0, 'descent_share': {share}"
                for share in (1.0, 0.0)
            )
            settings["solver"] = settings["solver"].replace(old, new)


def _unpack_chunks(stored: dict[str, Any], settings: dict[str, Any]) -> None:
    """Bring a checkpoint of format 1, which stored whole chunks, to format 2 in place."""
    records = {name: np.array(array) for name, array in stored["ledgers"].items()}
    size, runs = int(stored["lanes"]), len(records["evals"])
    indices, searches = [np.zeros(0, int)], {}  # type: ignore[var-annotated]
    for chunk, named in sorted(stored["flying"].items()):
        rows = np.flatnonzero(named["ledger.status"][: runs - chunk * size] == Status.RUNNING)
        indices.append(chunk * size + rows)
        for name, array in records.items():
            piece = read_array(named, f"ledger.{name}", (size, *array.shape[1:]), array.dtype)
            array[chunk * size : (chunk + 1) * size] = piece[: runs - chunk * size]
        for name in filter(lambda name: name.startswith("swarm."), named):
            searches.setdefault(name, []).append(named[name][rows])
    stored["indices"] = np.concatenate(indices)
    stored["searches"] = {name: np.concatenate(pieces) for name, pieces in searches.items()}
    # A black box's first generation that was cut short has no state, and is made again.
    records["evals"][(records["status"] == 0) & ~np.isin(np.arange(runs), stored["indices"])] = 0
    records["violation"] = records.pop("standing")
    stored.update(records=records, sample=stored["witness"], numbers=None)
    settings.update(program=None, patience=None, chunk_size=size)


def upgrade_searches(
    saved: dict[str, np.ndarray], version: int, like: object, count: int
) -> dict[str, np.ndarray]:
    """Give the arrays of `count` saved searches today's names. `like` has one state's shapes.

    A part that has changed since is left out, and so starts anew. But the stochastic descent has
    only gained arrays, and keeps those that it had. A swarm's state has never changed,
    and from formats 1 and 2 nothing else is kept.
    """
    if version >= 4:
        return saved
    parts: dict[str, dict[str, np.ndarray | None]] = {}
    for name, old, one in zip(
        name_leaves(like), _list_earlier_names(like), jax.tree.leaves(like), strict=True
    ):
        part, shape = old.partition(".")[0], (count, *one.shape)
        if part == "swarm" and any(each.startswith("swarm.") for each in saved):
            array = read_array(saved, old, shape, one.dtype)
        else:
            array = saved.get(old) if version == 3 else None
        parts.setdefault(part, {})[name] = array if np.shape(array) == shape else None
    whole = (
        part
        for key, part in parts.items()
        if key == _EARLIER_KEYS[StochasticState]
        or all(array is not None for array in part.values())
    )
    return {name: array for part in whole for name, array in part.items() if array is not None}


def _list_earlier_names(state: object) -> Iterator[str]:
    """Name each leaf of a search's state as format 3 did."""
    for path, node in jax.tree.leaves_with_path(
        state, is_leaf=lambda node: type(node) in (*_EARLIER_KEYS, Generation)
    ):
        key = _EARLIER_KEYS.get(type(node)) or _GROUPS.sub("", format_path(path)) or "algorithm"
        yield from (f"{key}.{name}" if name else key for name in name_leaves(node))
