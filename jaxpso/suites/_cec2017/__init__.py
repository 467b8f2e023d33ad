"""The 28 problems of the CEC 2017 competition on constrained optimisation, in four sizes.

`formulas` has the mathematics, `files` reads the organisers' shifts and matrices, and `seeded`
makes others like them.
"""

import dataclasses
import os

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxpso._core import checks
from jaxpso._problem.problem import Problem
from jaxpso.suites._benchmark import Benchmark
from jaxpso.suites._cec2017 import files, seeded
from jaxpso.suites._cec2017.formulas import DEFINITIONS, Definition, Formula

NAMES: tuple[str, ...] = tuple(f"c{number:02}" for number in DEFINITIONS)
"""The problems' names, in the organisers' order."""

_SIZES = 10, 30, 50, 100
_EVALS_PER_VARIABLE = 20_000  # The protocol's budget.


def build(name: str, variables: int, data: str | os.PathLike[str] | None) -> Benchmark:
    """One problem, with the organisers' files in the folder `data`, or seeded if that is `None`."""
    n = _size(variables)
    number = int(name[1:])
    definition = DEFINITIONS[number]
    if data is None:
        shift, matrices = seeded.instance(number, n, definition.reach, definition.conditions)
    else:
        shift, matrices = files.instance(data, number, n, len(definition.conditions))

    def function(*formulas: Formula, rotations: list[np.ndarray], stack: bool) -> _Function | None:
        rows = tuple(tuple(map(tuple, matrix.tolist())) for matrix in rotations)
        return _Function(formulas, tuple(shift.tolist()), rows, stack) if formulas else None

    of_objective = matrices if definition.rotated_objective else []
    problem = Problem(
        function(definition.objective, rotations=of_objective, stack=False),
        [-definition.bound] * n,
        [definition.bound] * n,
        inequality=function(*definition.inequality, rotations=matrices, stack=True),
        equality=function(*definition.equality, rotations=matrices, stack=True),
        name=f"{name} ({n} variables{', seeded' if data is None else ''})",
        optimum=_optimum(definition, shift, matrices),
    )
    return Benchmark(problem, None, title=definition.title, budget=_EVALS_PER_VARIABLE * n)


@dataclasses.dataclass(frozen=True, repr=False)
class _Function:
    """Formulas of `z = M (x - shift)`, with no matrix, one for all of them, or one for each.

    The numbers are tuples, so two builds of one instance are equal and share a compiled program.
    """

    formulas: tuple[Formula, ...]
    shift: tuple[float, ...]
    matrices: tuple[tuple[tuple[float, ...], ...], ...]
    stack: bool

    def __call__(self, x: Array) -> Array:
        y = jnp.asarray(x) - np.array(self.shift)
        zs = [jnp.matmul(np.array(m), y, precision="highest") for m in self.matrices] or [y]
        values = [formula(zs[i % len(zs)]) for i, formula in enumerate(self.formulas)]
        return jnp.stack(values) if self.stack else values[0]


def _size(variables: int) -> int:
    try:
        n = checks.count("variables", variables)
    except (TypeError, ValueError):
        n = 0
    if n not in _SIZES:
        raise ValueError(f"variables must be 10, 30, 50 or 100 for CEC 2017, got {variables!r}")
    return n


def _optimum(definition: Definition, shift: np.ndarray, matrices: list[np.ndarray]) -> float | None:
    """The closed-form optimum, unless data of the user's own put its point outside the bounds."""
    if definition.solution is None:
        return None
    value, coordinate = definition.solution(shift.size)
    z = np.full(shift.size, coordinate)
    matrix = matrices[0] if matrices else np.eye(shift.size)
    try:
        x = shift + np.linalg.solve(matrix, z)
    except np.linalg.LinAlgError:
        return None
    return value if np.all(np.abs(x) <= definition.bound) else None
