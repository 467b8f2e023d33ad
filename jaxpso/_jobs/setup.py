"""From a user's problem and arguments to a task. Nothing below this reads a `Problem` again."""

import math
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from jaxpso._black_box.functions import BlackBox
from jaxpso._black_box.precondition import Precondition
from jaxpso._core import checks, machine
from jaxpso._core.layout import Array, precision
from jaxpso._core.part import Part, holds_users_code, static
from jaxpso._diagnose.functions import trace_and_check
from jaxpso._engine.keepers import EstimateKeeper, FrontKeeper, Keeper
from jaxpso._engine.plan import are_dear
from jaxpso._engine.record import place_samples
from jaxpso._engine.search import Facts
from jaxpso._engine.status import Limits
from jaxpso._engine.task import Task
from jaxpso._problem.box import Box
from jaxpso._problem.flat import FlatProblem
from jaxpso._problem.instance_boxes import Boxes
from jaxpso._problem.instances import InstanceData
from jaxpso._problem.lattice import count_points
from jaxpso._problem.points import read_points
from jaxpso._problem.prepare import read_tolerances
from jaxpso._problem.problem import Calling, Problem
from jaxpso._problem.tolerances import Tolerances
from jaxpso._problem.traced import Traced
from jaxpso._problem.values import ValueLayouts
from jaxpso._solvers.adapters.external import External
from jaxpso._solvers.catalogue import (
    AnyAlgorithm,
    change_swarm,
    choose_budget,
    describe_algorithm,
    forget_constraints,
    make_search,
)
from jaxpso._solvers.default.algorithm import Hybrid, hybrid
from jaxpso._solvers.fronts.catalogue import (
    FrontAlgorithm,
    check_front_algorithm,
    choose_front_budget,
    make_front_search,
)
from jaxpso._solvers.fronts.default.algorithm import FrontHybrid
from jaxpso._solvers.one_descent import LocalSearch
from jaxpso._solvers.situation import Situation

# Without x64 the counter has 32 bits. Half its range leaves room to add the cost of a request.
_MOST_EVALS_IN_FLOAT32 = np.iinfo(np.int32).max // 2
_MOST_EVALS_IN_FLOAT64 = np.iinfo(np.int32).max * 2**15
# A generation holds about this many numbers for each variable and each constraint of each point.
_NUMBERS_PER_VARIABLE, _NUMBERS_PER_CONSTRAINT = 8, 2
_COPIES_OF_A_FRONT = 4
_BYTES_WORTH_CHECKING = 1e8
# A generation's random numbers are counted in 32 bits.
_MOST_COORDINATES = 2**28


class RunOptions(NamedTuple):
    """The arguments that `minimize`, `solve` and `init` share, as the user gave them."""

    max_evals: int | None = None
    patience: int | None = None
    target: ArrayLike | None = None
    milestone: ArrayLike | None = None
    x0: Any = None
    history: bool = False


class Setup(Part):
    """All that defines a task but the layouts of its constraints, which a black box shows late.

    Attributes:
        algorithm: what is to be run.
        outline: the problem, without any constraints.
        tolerances: as the user gave them.
        limits, milestone: as in a `Task` and its `Keeper`.
        situation: the facts by which its search is chosen.
        edges: how many values the problem's precondition has.
    """

    algorithm: Any
    outline: FlatProblem
    tolerances: Tolerances
    limits: Limits
    milestone: ArrayLike
    situation: Situation = static()
    edges: int = static()

    @classmethod
    def of(
        cls,
        problem: Problem,
        algorithm: Part,
        box: Box,
        x0: Array | None,
        limits: Limits,
        milestone: ArrayLike = -math.inf,
        history: bool = False,
    ) -> "Setup":
        """Make the setup from arguments that have been checked. `x0` has its points as columns."""
        calling, tolerances = problem._calling or Calling(), read_tolerances(problem)
        situation = Situation(
            max_evals=limits.max_evals,
            kept_evals=limits.kept_evals,
            history=history,
            is_black_box=not problem._is_traced,
            is_random=problem.random,
            front_size=problem._front_size or 0,
            workers=calling.workers or 1,
            has_precondition=calling.precondition is not None,
            free_variables=None
            if checks.is_traced((box, x0))
            else int(np.sum(box.lower < box.upper)),
        )
        outline = FlatProblem.unconstrained(box, tolerances, bool(situation.front_size)).replace(
            x0=x0
        )
        edges = Precondition(BlackBox.of(problem), box).size if calling.precondition else 0
        algorithm = algorithm if history else change_swarm(algorithm, report=None)
        return cls(algorithm, outline, tolerances, limits, milestone, situation, edges)

    def change_effort(self, max_evals: int, workers: int | None, stops: bool) -> "Setup":
        """Return the setup of the same job with another budget or other workers.

        `stops` is whether its runs end when they are confirmed.
        """
        situation = self.situation._replace(
            max_evals=max_evals, workers=workers or 1, stops_when_confirmed=stops
        )
        return self.replace(limits=self.limits.replace(max_evals=max_evals), situation=situation)

    def make_task(self, constraints: ValueLayouts | None) -> Task:
        """Make the task for constraints with these layouts; with `None`, a provisional one."""
        problem, algorithm, situation = self.outline, self.algorithm, self.situation
        if constraints is None:
            algorithm = forget_constraints(algorithm)
            situation = situation._replace(history=False)
        else:
            problem = FlatProblem.of(problem.box, self.tolerances, constraints).replace(
                x0=problem.x0
            )
        make = make_front_search if situation.front_size else make_search
        search = make(algorithm, problem, situation)
        task = Task(
            problem=problem.replace(
                edges=self.edges * search.facts.treats_precondition_as_constraints
            ),
            search=search,
            limits=self.limits,
            keeper=self._make_keeper(search.facts),
            sample_evals=place_samples(situation.max_evals) if self.situation.history else None,
            has_precondition=situation.has_precondition,
            remembers_calls=situation.remembers_calls,
        )
        _check_size(task, situation)
        has_traced_code = holds_users_code(search) and not isinstance(algorithm, External)
        return task.trace_users_code() if has_traced_code else task

    def describe(self) -> dict[str, Any]:
        """Return what a result's settings say of it."""
        milestone, points = float(cast(float, self.milestone)), self.situation.front_size
        return {
            **describe_algorithm(self.algorithm),
            **({"points": points} if points else {}),
            **self.limits.describe(),
            **({"stops_when_confirmed": True} if self.situation.stops_when_confirmed else {}),
            "milestone": milestone if math.isfinite(milestone) else None,
            "history": self.situation.history,
        }

    def _make_keeper(self, facts: Facts) -> Keeper:
        if self.situation.front_size:
            return FrontKeeper(self.milestone, facts.has_local_solver, self.situation.front_size)
        kind = EstimateKeeper if self.situation.is_random else Keeper
        return kind(self.milestone, facts.has_local_solver)


def prepare_functions(problem: Problem, instances: InstanceData | None = None) -> Traced | BlackBox:
    """Trace a problem's functions as they are now, or wrap a black box's to be called from Python.

    If there are `instances`, `problem` is the first of them.
    """
    if not problem._is_traced:
        return BlackBox.of(problem)
    return trace_and_check(problem, instances)


def prepare_traced_functions(problem: Problem, remedy: str) -> Traced:
    """Trace a problem's functions for `solve`, which refuses a black box and names a `remedy`."""
    if problem._calling is not None:
        raise TypeError(f"problem is a black box, which solve cannot trace: use {remedy}")
    return trace_and_check(problem)


def read_setup(
    problem: Problem,
    functions: Traced | BlackBox,
    algorithm: Any,
    options: RunOptions,
    boxes: Boxes | None = None,
    makes_the_calls: bool = False,
) -> Setup:
    """Check a user's arguments, and fill in the defaults.

    Instances with `boxes` of their own share the first one's setup. If the job `makes_the_calls`
    of a black box, the default solver pays for no point twice, but once more for its best.
    """
    checks.instance("history", options.history, bool | np.bool_, "True or False")
    algorithm, box = _read_algorithm(problem, algorithm, options), Box.of(problem)
    if isinstance(algorithm, Hybrid | FrontHybrid):
        box = box.add_logarithmic_scales()
    box = boxes.generalise(box) if boxes else box

    max_evals = options.max_evals
    if max_evals is None and problem._front_size:
        max_evals = choose_front_budget(box.size, problem._front_size)
    elif max_evals is None:
        max_evals = choose_budget(algorithm, box.size, problem._is_traced, problem.random)
    max_evals = read_budget(max_evals)

    x0 = None if options.x0 is None else read_points("x0", options.x0, box, problem)
    if x0 is not None and isinstance(algorithm, External):
        raise ValueError("x0 cannot reach an external solver: let the solver choose its start")
    box = box if x0 is None else box.centre_on(x0[:, 0])
    remembers = makes_the_calls and isinstance(algorithm, Hybrid | FrontHybrid)
    remembers &= not (problem._is_traced or problem.random)
    repeats_best = remembers and not problem._front_size
    # A budget that pays for every point, and no more, is better spent on the last of them.
    repeats_best = repeats_best and (checks.is_traced(box) or count_points(box) != max_evals)
    patience = options.patience
    limits = Limits(
        max_evals=max_evals,
        target=read_level("target", options.target),
        patience=None if patience is None else min(checks.count("patience", patience), max_evals),
        kept_evals=int(repeats_best and max_evals > (1 if x0 is None else x0.shape[1])),
    )
    milestone = read_level("milestone", options.milestone)
    setup = Setup.of(problem, algorithm, box, x0, limits, milestone, bool(options.history))
    has_own_limit = any(each is not None for each in (options.max_evals, options.target, patience))
    stops = isinstance(algorithm, Hybrid) and not (has_own_limit or problem.random)
    stops = stops and (isinstance(functions, BlackBox) or are_dear(functions, box.size))
    return setup.replace(
        situation=setup.situation._replace(stops_when_confirmed=stops, remembers_calls=remembers)
    )


def _read_algorithm(problem: Problem, algorithm: Any, options: RunOptions) -> Any:
    """Return the user's algorithm, or the default one. Refuse what the kind of problem excludes."""
    if problem._front_size:
        _refuse_with(
            "several objectives, which have no one best value: stop by max_evals, time_limit or"
            " callback",
            target=options.target,
            patience=options.patience,
            milestone=options.milestone,
        )
        if problem.random:
            raise ValueError(
                "random=True cannot be used with several objectives: give functions that average a"
                " fixed sample"
            )
        return check_front_algorithm(algorithm)

    algorithm = hybrid() if algorithm is None else algorithm
    if isinstance(algorithm, FrontAlgorithm):
        raise TypeError("algorithm is for several objectives: use jaxpso.pareto.minimize")
    checks.instance("algorithm", algorithm, AnyAlgorithm, "an algorithm, such as jaxpso.psoepc()")
    if problem.random:
        precondition = problem._calling and problem._calling.precondition
        if isinstance(algorithm, LocalSearch):
            raise TypeError(
                "algorithm is sqp(), which needs exact values: for random=True use the default,"
                " which is a stochastic descent"
            )
        _refuse_with("random=True", patience=options.patience, precondition=precondition)
    return algorithm


def _refuse_with(feature: str, **arguments: Any) -> None:
    """Refuse any of these arguments that was given, since it does not work with a `feature`."""
    for name, value in arguments.items():
        if value is not None:
            raise ValueError(f"{name} cannot be used with {feature}")


def refuse_external(algorithm: Any, caller: str) -> None:
    """Refuse a solver with its own loop, which a pure `caller` such as `solve` cannot run."""
    if isinstance(algorithm, External):
        raise TypeError(
            f"algorithm is an external solver, whose own loop cannot run under {caller}: use"
            " minimize or compare, or write it as a jaxpso.Algorithm"
        )


def read_budget(max_evals: Any) -> int:
    """Return a budget that the counter of evaluations can hold."""
    max_evals = checks.count("max_evals", max_evals)
    most = _MOST_EVALS_IN_FLOAT32 if precision() == np.float32 else _MOST_EVALS_IN_FLOAT64
    if max_evals > most:
        raise ValueError(f"max_evals must be at most {most} in {precision()}, got {max_evals}")
    return max_evals


def read_level(argument: str, level: Any) -> Any:
    """Return a value of the objective to watch for. `None` becomes one that no run reaches."""
    if level is None:
        return -math.inf
    if isinstance(level, float) and math.isinf(level):
        return float(level)
    return checks.number(argument, level)


def read_key(argument: str, seed: Any) -> jax.Array:
    """Return a JAX key, from a key of either style or from a whole number."""
    if isinstance(seed, jax.Array | np.ndarray):
        if checks.is_key(seed) and seed.shape == ():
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


def _check_size(task: Task, situation: Situation) -> None:
    """Refuse a generation that is too large for the memory or the budget, or too small for `x0`."""
    problem, max_evals, front_size = task.problem, situation.max_evals, situation.front_size
    size, variables = task.facts.generation_size, problem.box.size
    numbers = _NUMBERS_PER_VARIABLE * (variables + 1) + _NUMBERS_PER_CONSTRAINT * sum(
        problem.counts
    )
    needed = max(size, _COPIES_OF_A_FRONT * front_size) * numbers * precision().itemsize
    if needed > _BYTES_WORTH_CHECKING:
        has_room = needed <= machine.measure_device_memory(machine.list_devices()[0])
        if not has_room or size * variables > _MOST_COORDINATES:
            argument = f"points={front_size}" if front_size >= size else f"size={size}"
            raise ValueError(
                f"{argument} is beyond memory: one swarm in {variables} variables would take"
                f" {needed / 1e9:,.1f} GB. Many runs of a smaller one do better"
            )

    # A first request that has a `count` can shrink to fit the budget.
    if max_evals < size and not task.values_requests[0].count:
        raise ValueError(f"max_evals must be at least the swarm's size, {size}, got {max_evals}")
    if problem.starting_points > min(size, max_evals):
        limit = f"the size, {size}" if size <= max_evals else f"max_evals, {max_evals}"
        raise ValueError(f"x0 has {problem.starting_points} points, more than {limit}")
