"""What the CEC 2020 problems share: the protocol's budgets, and discrete variables."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array, lax

from jaxpso._problem.problem import Problem
from jaxpso.suites._benchmark import Benchmark


def benchmark(title: str, problem: Problem) -> Benchmark:
    """A problem of up to 50 variables, with the budget that the protocol gives its size."""
    n = len(problem.lower)
    budget = 100_000 if n <= 10 else 200_000 if n <= 30 else 400_000
    return Benchmark(problem, None, title=title, budget=budget)


def whole(x: Array) -> Array:
    """The nearest whole numbers, as floats. Halves go away from zero, as the organisers' do."""
    return lax.round(1.0 * x, lax.RoundingMethod.AWAY_FROM_ZERO)


def choose(options: Sequence[float], x: Array) -> Array:
    """The options that `x` numbers, counting from one."""
    return jnp.take(jnp.array(options), whole(x).astype(int) - 1, mode="clip")
