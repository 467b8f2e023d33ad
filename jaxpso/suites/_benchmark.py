"""What a suite records about each of its problems."""

from collections.abc import Sequence
from typing import NamedTuple

from jaxpso._core.problem import Problem


class Benchmark(NamedTuple):
    """A problem and its best-known point.

    Attributes:
        problem: The problem, with `optimum` set where one is known.
        best_known: The point that attains it, or `None` where the source lists no solution.
    """

    problem: Problem
    best_known: Sequence[float] | None
