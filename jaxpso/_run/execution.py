"""How a job runs: its devices, its batching, how often it tests for a stop, and its compilation.

It is decided here, once for each job, and from the job's sizes alone. So the same call always gives
the same bits.
"""

import dataclasses
import enum
import math
from typing import Any, NamedTuple

import jax

from jaxpso._base import checks, machine
from jaxpso._base.layout import precision
from jaxpso._problem.traced import Traced
from jaxpso._run.run import shapes_of
from jaxpso._run.task import Task
from jaxpso._search.interface import GenerationalSearch
from jaxpso.swarm._engine import SwarmSearch

# "Work" is a count of arithmetic operations.

# An accelerator launches many kernels, so a small job is faster on the host. A search that
# branches stays there if it has few runs and little work for each point.
_FEW_RUNS, _LITTLE_WORK = 64, 1e6
# A generational search stays there if one generation of all its runs is less work than this.
_LITTLE_WORK_FOR_A_GENERATION = 2e6

# An accelerator waits for its host at each turn of a `while_loop`, but not of a `scan`. So it makes
# a block of generations, or of rounds in lock step, between two checks of whether to stop.
_MOST_GENERATIONS_PER_CHECK, _MOST_ROUNDS_PER_CHECK = 32, 10
# The work that an accelerator does in a fraction of a second.
ACCELERATOR_WORK = 2e10
# In lock step every round evaluates a Jacobian, which pays only for cheap functions.
_MOST_WORK_FOR_LOCK_STEP = 3000

# A job of less work takes about a second, so optimising its code would not pay.
_MOST_WORK_TO_COMPILE_QUICKLY = 2e8
# The solver's own work in one evaluation: for each variable or constraint, and each Hessian entry.
_WORK_PER_ROW, _WORK_PER_ENTRY = 30, 3
# From Python, a request in this few variables takes far longer to hand over than to compute.
_MOST_VARIABLES_TO_COMPILE_QUICKLY = 30
# Optimising one traced operation takes as long as running this much work in unoptimised code.
_WORK_TO_COMPILE_AN_OPERATION = 1e6
# Compiling the solver and the functions apart pays for a single run, or for functions of at least
# `_LONG_FUNCTION` traced operations, and only up to `_MOST_EVALS_APART` evaluations in all.
_LONG_FUNCTION, _MOST_EVALS_APART = 2000, 1_500_000
# Each request then copies the state. Where its bytes times the evaluations exceed this, the copies
# take longer than compiling the solver together with a short function.
_MOST_BYTES_TIMES_EVALS_APART = 1e12
# A longer sum is best left to XLA's tree reduction, which rounds less.
_LONGEST_SHORT_SUM = 256

# From this many variables on, merged swarms put the variables on the last axis: that axis is long
# enough to vectorise, and a leader is then one row to copy.
_LEAST_VARIABLES_LAST = 48
# Under `vmap` a mutation's donors are slices, which merged swarms must gather number by number.
# With more particles than this, that costs more than merging saves.
_MOST_PARTICLES_TO_GATHER_DONORS = 32
_CACHE_BYTES = 2**20  # A typical core's second-level cache.
_OTHER_NUMBERS_PER_POINT = 4  # Those beside the values of its constraints.
_COPIES = 3  # Of the state: before a request, after it, and in the particles' records.
# Inside a user's program, a CPU cuts swarms into cache-sized chunks only within these limits.
_MOST_CORES_FOR_CHUNKS, _MOST_WORK_FOR_CHUNKS = 4, 3000


class Batching(enum.Enum):
    """How the runs of a batch share a device."""

    IN_TURN = enum.auto()  # One after another, so that none waits for another's branches.
    TOGETHER = enum.auto()  # Under `vmap`.
    MERGED = enum.auto()  # Swarms, with their particles and runs along one axis.
    LOCK_STEP = enum.auto()  # Under `vmap`, in rounds of equal work that do not branch.


class Limits(NamedTuple):
    """What is known of a task's limits before it is traced."""

    max_evals: int
    may_stop_early: bool

    @classmethod
    def of(cls, task: Task) -> "Limits":
        """The limits of a task whose `max_evals` is not traced."""
        has_target = checks.traced(task.target) or task.target > -math.inf
        return cls(task.max_evals, bool(has_target or task.patience is not None))


@dataclasses.dataclass(frozen=True)
class Execution:
    """How a job runs.

    Attributes:
        batching: how its runs share a device.
        rounds_per_check: the rounds of a loop between two checks of whether to stop.
        compiler_options: the kinds of option for a CPU's compiler, as `cpu_options` takes them.
        function_options: the same for the functions, if they are compiled apart.
        variables_last: whether merged swarms have a row for each particle, and not a column.
        checks_every_generation: whether a run's record is needed after every generation, for a
            history or for its patience.
    """

    batching: Batching
    rounds_per_check: int = 1
    compiler_options: tuple[str, ...] = ()
    function_options: tuple[str, ...] = ()
    variables_last: bool = False
    checks_every_generation: bool = True

    @classmethod
    def of(cls, task: Task, functions: Traced, platform: str, runs: int, chunk: int) -> "Execution":
        """For a job of `runs` runs of traced functions, `chunk` of them on a device at a time."""
        execution = cls._on(platform, task, functions, chunk, Limits.of(task))
        if platform != "cpu":
            return execution
        if execution.batching == Batching.MERGED and _has_dear_donors(task, execution):
            execution = dataclasses.replace(execution, batching=Batching.TOGETHER)
        # A swarm is never compiled quickly. Quick code rounds differently, a constraint handler
        # may break a tie by that, and a run would then depend on the size of its job.
        if task.is_generational:
            kernels = "large kernels"
        else:
            kernels = "quick" if is_small(task, functions, runs) else "small kernels"
        options = kernels, *["short sums"] * _has_short_sums(task, _longest_sum(functions))
        return dataclasses.replace(execution, compiler_options=options)

    @classmethod
    def of_whole_runs(
        cls, task: Task, functions: Traced, platform: str, chunk: int, limits: Limits
    ) -> "Execution":
        """For runs inside a user's own program, `chunk` of them at a time."""
        execution, search = cls._on(platform, task, functions, chunk, limits), task.search
        has_known_length = isinstance(search, GenerationalSearch) and not search.varies_in_size
        if limits.may_stop_early or not has_known_length:
            return execution
        return dataclasses.replace(
            execution, rounds_per_check=limits.max_evals // task.generation_size
        )

    @classmethod
    def from_python(cls, task: Task) -> "Execution":
        """For a run that hands every request to Python."""
        has_few_variables = task.problem.box.size <= _MOST_VARIABLES_TO_COMPILE_QUICKLY
        options: tuple[str, ...] = ()
        if task.search.front_size:
            options = ("small kernels",)
        elif has_few_variables and not task.is_generational:
            options = ("quick",)
        return cls(Batching.IN_TURN, 1, options + ("short sums",) * _has_short_sums(task))

    @classmethod
    def apart(cls, task: Task, functions: Traced, runs: int) -> "Execution":
        """For runs whose solver and functions are compiled apart."""
        execution = cls.from_python(task)
        if not {"quick", "small kernels"} & set(execution.compiler_options):
            kernels = "quick" if is_small(task, functions, runs) else "small kernels"
            execution = dataclasses.replace(
                execution, compiler_options=(kernels, *execution.compiler_options)
            )
        cost_of_compiling = (
            _MOST_WORK_TO_COMPILE_QUICKLY + _WORK_TO_COMPILE_AN_OPERATION * functions.costs.length
        )
        is_cheap = runs * task.max_evals * functions.work < cost_of_compiling
        short = ("short sums",) * (_longest_sum(functions) <= _LONGEST_SHORT_SUM)
        return dataclasses.replace(
            execution, function_options=("quick" if is_cheap else "small kernels", *short)
        )

    @classmethod
    def _on(
        cls, platform: str, task: Task, functions: Traced, chunk: int, limits: Limits
    ) -> "Execution":
        if platform == "cpu":
            return cls(
                batching=_batching_on_a_cpu(task, chunk),
                variables_last=task.problem.box.size >= _LEAST_VARIABLES_LAST,
                checks_every_generation=task.history or task.patience is not None,
            )
        # A callback, or a loop of unknown length, may take any time at all.
        work = math.inf if functions.costs.is_opaque else functions.work
        affordable = max(int(ACCELERATOR_WORK / (chunk * task.generation_size * work)), 1)
        if task.is_generational:
            # Equal blocks, of which the last overruns the budget least. What overruns is dropped.
            generations = max(limits.max_evals // task.generation_size, 1)
            blocks = math.ceil(generations / min(affordable, _MOST_GENERATIONS_PER_CHECK))
            return cls(Batching.TOGETHER, math.ceil(generations / blocks))
        if work <= _MOST_WORK_FOR_LOCK_STEP and affordable > 1:
            return cls(Batching.LOCK_STEP, min(affordable, _MOST_ROUNDS_PER_CHECK))
        return cls(Batching.TOGETHER)


def devices_for(task: Task, runs: int, work: float) -> list[Any]:
    """The devices for a job of traced functions that take this `work` for one point."""
    if task.is_generational:
        generation = runs * task.generation_size * (work + _own_work(task))
        stays_on_host = generation < _LITTLE_WORK_FOR_A_GENERATION
    else:
        stays_on_host = runs < _FEW_RUNS and work < _LITTLE_WORK
    return machine.host() if stays_on_host else machine.devices()


def compiles_apart(task: Task, functions: Traced, runs: int, platform: str) -> bool:
    """Whether a job's solver and functions are compiled as two programs, which Python joins.

    That makes each request dearer, and spares compiling the solver again after an edit. So it is
    for a few runs, but not for a search over integers, which asks for one point at a time.
    """
    if platform != "cpu" or task.is_generational or task.problem.box.integers:
        return False
    if task.search.is_matrix_free:
        return False  # Its state is too large to hand over at every request.
    if any(map(_is_on_a_mesh, jax.tree.leaves(functions))):
        return False  # Sharded data needs all its devices.
    if runs * task.max_evals > _MOST_EVALS_APART:
        return False
    if functions.costs.length >= _LONG_FUNCTION:
        return True
    return runs == 1 and task.max_evals * bytes_per_run(task) <= _MOST_BYTES_TIMES_EVALS_APART


def _is_on_a_mesh(leaf: Any) -> bool:
    return not jax.typeof(leaf).sharding.mesh.empty


def is_small(task: Task, functions: Traced, runs: int) -> bool:
    """Whether a job of a search that branches is over so soon that it is best compiled quickly."""
    if task.search.front_size:
        return False  # Quick code would compare the pairs of a front one by one.
    entries = 0 if task.search.is_matrix_free else task.problem.box.size**2
    work = functions.work + _own_work(task) + _WORK_PER_ENTRY * entries
    return runs * task.max_evals * work < _MOST_WORK_TO_COMPILE_QUICKLY


def runs_to_merge(task: Task, functions: Traced, runs: int) -> int:
    """How many of a batch's swarms a CPU takes together, inside a user's own program."""
    # XLA spreads a large array over the cores, but not a chunk that fits one core's cache.
    if machine.cores() > _MOST_CORES_FOR_CHUNKS or functions.work > _MOST_WORK_FOR_CHUNKS:
        return runs
    return runs_in_cache(task)


def runs_in_cache(task: Task) -> int:
    """How many runs fit the cache of a CPU's core, with all that a generation holds."""
    return max(_CACHE_BYTES // bytes_per_run(task), 1)


def bytes_per_run(task: Task) -> int:
    """Roughly the bytes that a request works on: the state, and the values, a few times over."""
    state = sum(leaf.size for leaf in jax.tree.leaves(shapes_of(task).search))
    values = task.generation_size * (sum(task.problem.counts) + _OTHER_NUMBERS_PER_POINT)
    return _COPIES * (state + values) * precision().itemsize


def _own_work(task: Task) -> float:
    return _WORK_PER_ROW * (task.problem.box.size + sum(task.problem.counts))


def _batching_on_a_cpu(task: Task, chunk: int) -> Batching:
    # A batch of factorisations can hang a CPU: see `never_batched_on_cpu`.
    factorises = task.users_code is not None and task.users_code.costs.calls_lapack
    if not task.is_generational or factorises:
        return Batching.IN_TURN
    is_a_swarm = isinstance(task.search, SwarmSearch) and not task.search.front_size
    is_plain = not (task.logs or task.problem.measures_equalities)
    return Batching.MERGED if is_a_swarm and is_plain and chunk > 1 else Batching.TOGETHER


def _has_dear_donors(task: Task, merged: Execution) -> bool:
    """Whether a mutation's donors would make merged swarms slower than `vmap`."""
    assert isinstance(task.search, SwarmSearch)
    if merged.variables_last:
        return False  # A donor is then one row to copy.
    swarm = task.search.swarm
    return swarm._takes_donors and swarm.size > _MOST_PARTICLES_TO_GATHER_DONORS


def _longest_sum(functions: Traced) -> float:
    """A guess at the length of the functions' longest sum, from their largest array and work."""
    return max(functions.costs.footprint / precision().itemsize, functions.work**0.5)


def _has_short_sums(task: Task, longest_in_the_functions: float = 0) -> bool:
    lengths = task.problem.box.size, task.largest_request, *task.problem.counts
    return max(*lengths, longest_in_the_functions) <= _LONGEST_SHORT_SUM
