"""A problem's functions as a traced program and its numbers."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from jaxpso._base import checks
from jaxpso._base.batching import in_pieces
from jaxpso._base.compilations import Cache
from jaxpso._base.kernels import stored
from jaxpso._base.layout import Layout, precision
from jaxpso._base.part import Part, static
from jaxpso._base.tracing import Numbers, Program, trace
from jaxpso._problem.indices import check_indices
from jaxpso._problem.mistakes import explain_tracing
from jaxpso._problem.problem import Problem
from jaxpso._problem.values import Constraints, Values, flatten_evaluation


@dataclasses.dataclass(frozen=True)
class _Code:
    """A program. It cannot be pickled, so its source is, to be traced again."""

    program: Program
    source: Problem | None = dataclasses.field(compare=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return _traced_again, (self.source, self.program.outline())


def _traced_again(source: Problem, outline: str) -> _Code:
    code = Traced.of(source)[0].code
    if code.program.outline() != outline:
        raise ValueError("the problem's functions, or JAX, have changed since this was pickled")
    return code


class Traced(Part):
    """A problem's functions, fixed as they were when traced. Call it with one flat point.

    Attributes:
        numbers, args: what the functions hold or close over, and the leaves of their `args`.
        at_once: how many points to evaluate together, if not all.
    """

    numbers: Numbers
    args: dict[int, Any]
    code: _Code = static()
    at_once: int | None = static(None)

    @classmethod
    def of(cls, problem: Problem) -> tuple["Traced", Constraints]:
        """Trace a problem's functions, which also shows the layouts of its constraints."""
        structure: Any
        named, structure = jax.tree.flatten_with_path(problem.args)
        layout = Layout.of(problem.lower)
        # Numbers are traced. Text, functions and other objects reach the functions as they are.
        args = {i: leaf for i, (_, leaf) in enumerate(named) if _is_numbers(leaf)}
        foreign = [
            f"args{jax.tree_util.keystr(path)}, a {type(leaf).__name__}"
            for path, leaf in named
            if not (_is_numbers(leaf) or callable(leaf) or isinstance(leaf, str))
        ]

        def evaluate(point: jax.Array, args: dict[int, Any]) -> tuple[Values, Constraints]:
            tree = structure.unflatten(args.get(i, leaf) for i, (_, leaf) in enumerate(named))
            try:
                evaluation = problem._with(args=tree).evaluate(layout.unflatten(point))
            except Exception as error:
                explain_tracing(error, problem.integer is not None, foreign)
                raise
            return flatten_evaluation(evaluation)

        point = np.zeros(layout.size, precision())
        program, numbers, shapes = trace(evaluate, point, args, check=check_indices)
        leaves = {i: a.copy() if isinstance(a, np.ndarray) else a for i, a in args.items()}
        source = None if checks.traced((problem, numbers)) else problem
        return cls(numbers, leaves, _Code(program, source)), shapes[1]

    @property
    def work(self) -> float:
        """Roughly the arithmetic operations of one evaluation."""
        return self.code.program.work

    @property
    def footprint(self) -> int:
        """Roughly the bytes that one evaluation holds at a time."""
        return 2 * self.code.program.footprint + 8

    def sparing(self) -> "Traced":
        """The same functions, evaluated in pieces of modest memory."""
        return self.replace(at_once=min(max(10**8 // self.footprint, 1), 2**16))

    def of_instance(self, data: dict[int, Any]) -> "Traced":
        """The functions with some leaves of `args` replaced."""
        if not data.keys() <= self.args.keys():
            raise TypeError("instances may differ only in numbers, unless problem is a black box")
        return self.replace(args=self.args | data)

    def __call__(self, point: jax.Array, **options: bool) -> Values:
        """The values at one point."""
        inputs = point, *jax.tree.leaves(self.args)
        return Values(*self.code.program.run(self.numbers, *inputs, **options))

    def at_columns(self, points: jax.Array) -> Values:
        """The values at several points, inside a compiled program."""
        at_one = functools.partial(self, for_batch=True) if self.code.program.calls_lapack else self
        # Recomputed in each consumer, they would be slow, and might round differently in each.
        return jax.tree.map(stored, in_pieces(at_one, points, self.at_once))

    def call(self, points: Any, known: Any) -> tuple[Values, Constraints]:
        """The values at the columns of `points`, from Python, and their `known` layouts."""
        cache = Cache(self.sparing(), points, quick=self.work * points.shape[1] < 1e8)
        return cache.call(Traced.at_columns), known

    def signature(self) -> tuple[str, np.ndarray]:
        """The program's outline, and its numbers with each array summed, for a checkpoint."""
        arrays = [a for a in self.numbers.arrays if jax.numpy.issubdtype(a.dtype, np.number)]
        sums = [np.nansum(abs(np.asarray(array)), dtype=float) for array in arrays]
        return self.code.program.outline(), np.nan_to_num([*self.numbers.floats, *sums])


def _is_numbers(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OSUMm"
    return isinstance(leaf, jax.Array | int | float | complex)
