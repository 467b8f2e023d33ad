"""What tells one study from another, so that a checkpoint resumes only its own."""

import hashlib
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._black_box.functions import BlackBox
from jaxpso._core import checks
from jaxpso._core.layout import format_path
from jaxpso._engine.batch import Extent
from jaxpso._engine.task import Task
from jaxpso._files.deep_digest import digest_deeply
from jaxpso._problem.flat import FlatProblem
from jaxpso._problem.problem import Problem
from jaxpso._problem.traced import Traced
from jaxpso._problem.variables.choice import Choice
from jaxpso._problem.variables.tree import list_named_kinds

_DATA = str | bytes | int | float | complex | np.generic | np.ndarray | jax.Array
_BYTES_AT_ONCE = 2**22
# How each setting that is a digest is named when it differs.
_DIGESTS = {name: name for name in ("lower", "upper", "args", "constraints", "x0")}
_DIGESTS |= {"variables": "variables (their kinds, or a choice's options)"}
_DIGESTS |= {"objects": "an object in args, or among a choice's options"}
_DIGESTS |= {"data": "instances", "tables": "a table in args", "parts": "the code of the algorithm"}
# The units in the last place by which another machine's constants may differ.
_ROUNDINGS = 64


def digest(tree: Any) -> str:
    """Return a digest of the numbers and text in a pytree.

    Any other leaf counts by its type alone.
    """
    whole = hashlib.sha256()
    for path, leaf in jax.tree.leaves_with_path(tree):
        array = _as_array(leaf) if isinstance(leaf, _DATA) else np.asarray(type(leaf).__name__)
        whole.update(f"{format_path(path)}{array.shape}".encode())
        if array.dtype == object:
            whole.update(str(array.tolist()).encode())
            continue
        for piece in _split_array(array):
            whole.update((piece.astype("<f8") if piece.dtype.kind in "biuf" else piece).tobytes())
    return whole.hexdigest()[:16]


def _as_array(leaf: Any) -> np.ndarray:
    return np.asarray(jax.random.key_data(leaf) if checks.is_key(leaf) else leaf)


def _split_array(array: np.ndarray) -> list[np.ndarray]:
    return np.array_split(array.reshape(-1), 1 + array.nbytes // _BYTES_AT_ONCE)


def identify_problem(problem: Problem, flat: FlatProblem, extent: Extent) -> dict[str, Any]:
    """Return the figures that tell one problem from another before anything has been called."""
    data = extent.instances and extent.instances.varied
    return {
        "lower": digest(problem.lower),
        "upper": digest(problem.upper),
        "variables": _digest_kinds(problem.variables),
        "args": digest(problem.args),
        "tables": digest([*map(_as_table, jax.tree.leaves(problem.args))]),
        "data": digest((data, extent.boxes) if extent.boxes else data),
        "objects": digest_deeply(
            (_list_objects((problem.args, data)), _list_options(problem.variables))
        ),
        "random": problem.random,
        "points": problem._front_size,
        "black_box": problem._calling is not None,
        "integer": list(flat.box.integers),
        "x0": digest(flat.x0),
        "precondition": bool(problem._calling and problem._calling.precondition),
    }


def identify_task(task: Task) -> dict[str, Any]:
    """Return the other figures that, with the settings, tell one study from another."""
    constraints = task.problem.constraints
    equality_tol = np.asarray(task.problem.tolerances.equality).tolist()
    layouts = constraints.inequality, constraints.equality
    return {
        "inequality_tol": np.asarray(task.problem.tolerances.inequality).tolist(),
        "equality_tol": None if task.problem.measures_equalities else equality_tol,
        "constraints": digest([layout.names("") for layout in layouts]),
        "objectives": constraints.objective and constraints.objective.names("fun"),
        "parts": task.users_code and task.users_code.outline,
    }


def _digest_kinds(variables: Any) -> str | None:
    """Return a digest of the kinds of variable, and of the options."""
    described = [
        (type(kind).__name__, kind._listed.names, kind._table)
        if isinstance(kind, Choice)
        else type(kind).__name__ + " by logarithm" * getattr(kind, "log", False)
        for _, kind in list_named_kinds(variables)
    ]
    return digest(described) if described else None


def _list_objects(tree: Any) -> list[Any]:
    """Give the leaves that `digest` does not tell apart exactly: all but floats and plain text."""

    def is_exact(leaf: Any) -> bool:
        return isinstance(leaf, _DATA) and _as_array(leaf).dtype.kind in "bfcUS"

    return [leaf for leaf in jax.tree.leaves(tree) if not is_exact(leaf)]


def _list_options(variables: Any) -> list[Any]:
    choices = (kind for _, kind in list_named_kinds(variables) if isinstance(kind, Choice))
    return [(choice._as_typed or choice._listed).objects for choice in choices]


def _as_table(leaf: Any) -> Any:
    """Return the arrays that `digest` would miss in a leaf: a DataFrame's, a mask, or an
    object's own.
    """
    if isinstance(leaf, np.ma.MaskedArray):
        return np.ma.getmaskarray(leaf)
    if isinstance(leaf, _DATA) or callable(leaf):
        return None
    if hasattr(leaf, "to_numpy"):
        return np.asarray(leaf.to_numpy())
    attributes = getattr(leaf, "__dict__", {})
    return {name: a for name, a in attributes.items() if isinstance(a, np.ndarray | jax.Array)}


def find_differences(saved: Any, now: Any, name: str = "") -> Iterator[str]:
    """Return the settings that differ.

    One that a later release added is not saved, and is ignored.
    """
    if isinstance(saved, dict) and isinstance(now, dict) and saved.get("type") == now.get("type"):
        for key in saved:
            yield from find_differences(saved[key], now.get(key), f"{name}.{key}" if name else key)
    elif saved != now:
        shown = (item["type"] if isinstance(item, dict) else item for item in (saved, now))
        yield _DIGESTS.get(name) or "{} (saved {}, now {})".format(name, *shown)


class Signature(NamedTuple):
    """What a checkpoint keeps of traced functions. A black box's is empty.

    Attributes:
        program: a digest of their outermost operations.
        numbers: their floats, and the sum of the magnitudes in each of their arrays.
        digest: of every constant, at any depth. It shows any edit.
        sums: for each constant, a randomly weighted sum and a bound on its rounding error. They
            tell a real edit from a difference in the last bits on another machine.
    """

    program: str
    numbers: np.ndarray
    digest: str
    sums: np.ndarray

    @classmethod
    def of(cls, functions: Traced | BlackBox) -> "Signature":
        """Return the signature of a problem's functions."""
        if isinstance(functions, BlackBox):
            return cls("", np.zeros(0), "", np.zeros((0, 2)))
        arrays = [a for a in functions.numbers.arrays if jnp.issubdtype(a.dtype, np.number)]
        magnitudes = [np.nansum(abs(np.asarray(array)), dtype=float) for array in arrays]
        constants = [_as_array(constant) for constant in functions.code.constants]
        return cls(
            program=functions.code.program.outline(),
            numbers=np.nan_to_num([*functions.numbers.floats, *magnitudes]),
            digest=digest(constants),
            sums=np.array([_sum_with_weights(constant) for constant in constants]).reshape(-1, 2),
        )

    def has_numbers(self, saved: np.ndarray, rounding: float) -> bool:
        """Whether these saved `numbers` are the same, but for this relative rounding."""
        return np.allclose(saved.reshape(self.numbers.shape), self.numbers, rounding, atol=0)

    def has_sums(self, saved: np.ndarray) -> bool:
        """Whether these saved `sums` are the same, but for rounding."""
        if saved.shape != self.sums.shape:
            return False
        return bool((abs(saved[:, 0] - self.sums[:, 0]) <= self.sums[:, 1]).all())


def _sum_with_weights(array: np.ndarray) -> tuple[float, float]:
    is_exact = not jnp.issubdtype(array.dtype, jnp.inexact)
    epsilon = np.finfo(float).eps if is_exact else float(jnp.finfo(array.dtype).eps)
    random, total, size = np.random.RandomState(0), 0.0, 0.0  # Its stream never changes.
    for piece in _split_array(array):
        piece = piece.real + np.pi * piece.imag if piece.dtype.kind == "c" else piece.astype(float)
        # `arcsinh` keeps the sum finite, even with infinities or the largest floats in it.
        scaled = np.arcsinh(np.nan_to_num(piece, nan=np.e))
        terms = random.uniform(1, 2, piece.size) * scaled
        total, size = total + terms.sum(), size + abs(terms).sum()
    return total, _ROUNDINGS * epsilon * size
