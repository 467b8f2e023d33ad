"""Everything about a run that does not change while it runs, checked."""

import math
import warnings
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._algorithms.hybrid import Hybrid, hybrid
from jaxpso._core import checks
from jaxpso._core.box import Box, precision
from jaxpso._core.part import Part, static
from jaxpso._core.problem import Problem
from jaxpso._core.values import Constraints, Tolerances
from jaxpso._local.sqp import too_large
from jaxpso.constraints import FeasibilityRule
from jaxpso.swarm import Swarm

Algorithm: TypeAlias = Swarm | Hybrid


class Task(Part):
    """A run's constants: all but the user's functions, and the key.

    Attributes:
        box, tolerances: the problem's.
        target: the objective at which to stop; minus infinity for none.
        x0: starting points as columns, or `None`.
        algorithm: the swarm, or `None` for refinement alone.
        refines: whether SQP takes part.
        max_evals: the budget.
        history: whether to keep one.
        milestone: an objective whose reaching is noted, but stops nothing.
        constraints: their layouts; `None` until the functions have been traced or called.
    """

    box: Box
    tolerances: Tolerances
    target: Any
    x0: Any
    algorithm: Swarm | None
    refines: bool = static()
    max_evals: int = static()
    history: bool = static()
    milestone: Any = -math.inf
    constraints: Constraints | None = static(None)

    @property
    def swarm(self) -> Swarm:
        """The swarm. Until the constraints are known, its handler cannot be given a state."""
        assert self.algorithm is not None
        if self.constraints is None:
            return self.algorithm.replace(handler=FeasibilityRule())
        return self.algorithm

    @property
    def generations(self) -> int:
        """How many generations the budget allows, the starting swarm included."""
        return self.max_evals // self.swarm.size

    @property
    def counts(self) -> tuple[int, int]:
        """The numbers of inequalities and of equalities."""
        known = self.constraints or Constraints()
        return known.inequality.size, known.equality.size

    def knowing(self, constraints: Constraints) -> "Task":
        """The task, now that its constraints are known."""
        task = self.replace(constraints=constraints)
        if task.refines and (reason := too_large(task.box, task.counts)):
            if task.algorithm is None:
                raise ValueError(f"problem: {reason}")
            warnings.warn(f"{reason}: the swarm runs alone", stacklevel=2)
            return task.replace(refines=False)
        return task


def make_task(
    problem: Problem,
    algorithm: Algorithm | None,
    max_evals: int | None,
    target: Any,
    x0: Any,
    history: bool,
) -> Task:
    """The task for the arguments that every front door takes."""
    checks.instance("problem", problem, Problem, "a jaxpso.Problem")
    algorithm = hybrid() if algorithm is None else algorithm
    checks.instance("algorithm", algorithm, Algorithm, "an algorithm, such as jaxpso.psoepc()")
    checks.instance("history", history, bool | np.bool_, "True or False")
    box = Box.of(problem)
    if isinstance(algorithm, Hybrid):
        swarm, budget = algorithm.swarm, algorithm._budget(box.size)
    else:
        swarm, budget = algorithm, algorithm.budget
    max_evals = read_budget(budget if max_evals is None else max_evals)
    if max_evals < swarm.size:
        raise ValueError(
            f"max_evals must be at least the swarm's size, {swarm.size}, got {max_evals}"
        )
    if x0 is not None:
        x0 = box.read_points("x0", x0, problem)
        if x0.shape[1] > swarm.size:
            raise ValueError(f"x0 has {x0.shape[1]} points, more than the size, {swarm.size}")
    return Task(
        box=box,
        tolerances=Tolerances(problem.inequality_tol, problem.equality_tol),
        target=read_level("target", target),
        x0=x0,
        algorithm=swarm,
        refines=isinstance(algorithm, Hybrid),
        max_evals=max_evals,
        history=bool(history),
    )


def read_budget(max_evals: Any) -> int:
    """A budget that the counter of evaluations can hold."""
    max_evals = checks.count("max_evals", max_evals)
    most = np.iinfo(np.int32).max * (1 if precision() == np.float32 else 2**16) // 2
    if max_evals > most:
        raise ValueError(f"max_evals must be at most {most} in {precision()}, got {max_evals}")
    return max_evals


def read_level(argument: str, level: Any) -> Any:
    """A value of the objective to watch for. `None` becomes one that no run reaches."""
    if level is None:
        return -math.inf
    if isinstance(level, float) and math.isinf(level):
        return float(level)
    return checks.number(argument, level)


def read_key(argument: str, seed: Any) -> jax.Array:
    """A JAX key, from a key of either style or from a whole number."""
    if isinstance(seed, jax.Array | np.ndarray):
        if jax.dtypes.issubdtype(seed.dtype, jax.dtypes.prng_key) and seed.shape == ():
            return jnp.asarray(seed)
        if seed.dtype == np.uint32 and seed.shape == (2,):
            return jax.random.wrap_key_data(seed)  # type: ignore[arg-type]
        if seed.shape == () and jnp.issubdtype(seed.dtype, jnp.integer):
            return jax.random.key(seed)
    elif isinstance(seed, int | np.integer) and not isinstance(seed, bool):
        # Without x64, JAX would silently drop a seed's upper half.
        bits = 32 if precision() == np.float32 else 63
        if not -(2 ** (bits - 1)) <= seed < 2**bits:
            raise ValueError(f"{argument} must fit in {bits} bits in {precision()}, got {seed}")
        return jax.random.key(int(seed))
    raise TypeError(f"{argument} must be a whole number or one JAX key, got {seed!r}")
