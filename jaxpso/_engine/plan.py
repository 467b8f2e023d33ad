"""The plan of a job: its devices, its compiler, and how its runs are batched.

It is decided here, once for each job, and from the job's sizes alone. So the same call always gives
the same bits.
"""

import dataclasses
import enum
import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpso._core import machine
from jaxpso._core.layout import precision
from jaxpso._core.machine import Device
from jaxpso._engine.run import Run, find_shapes
from jaxpso._engine.task import Task
from jaxpso._fused.nodes import Unsupported
from jaxpso._jax.cache import read_compiler_choice
from jaxpso._problem.traced import Traced

# "Work" is a count of arithmetic operations.

# Under XLA an accelerator takes some 50 µs for each round of a search, however few runs it has. A
# core of the host does about this much work in that time, so a job with less for each stays there.
_WORK_OF_A_ROUND = 2e6
# A search that branches evaluates one point in such a round, and does this many times as much work
# of its own for it as a swarm does.
_OWN_WORK_OF_BRANCHING = 14
# A block of a GPU's threads is taken to be as fast as this share of a core.
_SPEED_OF_A_BLOCK = 1 / 16

# An accelerator waits for its host at each turn of a `while_loop`, but not of a `scan`. So it makes
# a block of generations, or of rounds in lock step, between two checks of whether to stop.
_MOST_GENERATIONS_PER_CHECK, _MOST_ROUNDS_PER_CHECK = 32, 10
# The work that an accelerator does in a fraction of a second.
ACCELERATOR_WORK = 2e10
# With fewer runs than this, a fused kernel takes no less time.
_RUNS_THAT_FILL_A_GPU = 256
# In lock step every round evaluates a Jacobian, which pays only for cheap functions.
_MOST_WORK_FOR_LOCK_STEP = 3000

# The solver's own work in one evaluation, for each variable or constraint.
_WORK_PER_ROW = 30
# Below some microseconds for a point, even a whole default budget takes no time worth saving.
_TIMES_OWN_WORK_IF_DEAR, _LEAST_WORK_IF_DEAR = 30, 1e4
# XLA spreads a large array over the cores, and factorises a large matrix faster. So fused code is
# for a state of at most so many bytes, none of whose matrices has more rows and columns than this.
_MOST_BYTES_OF_STATE, _LARGEST_MATRIX = 2**24, 320
# XLA spreads a large array over the cores, and has faster products of large matrices. So fused code
# is for functions whose largest array for one point, and whose data, have at most so many bytes.
_MOST_BYTES_TO_FUSE, _MOST_BYTES_OF_DATA_TO_FUSE = 2**19, 2**22
# Fused code calls XLA by way of Python, which takes as long as so much work. Over more evaluations
# than this, those calls take longer than XLA would to compile and run the search too.
_WORK_OF_A_CALL, _MOST_EVALS_BY_WAY_OF_PYTHON = 1e5, 1_500_000
# Starting a thread takes about as long as this much work.
_WORK_TO_START_A_THREAD = 1e6
_CACHE_BYTES = 2**20  # A typical core's second-level cache.
_OTHER_NUMBERS_PER_POINT = 4  # Those beside the values of its constraints.
_COPIES = 3  # Of the state: before a request, after it, and in the particles' records.


class Batching(enum.Enum):
    """How the runs of a batch share a device."""

    IN_TURN = enum.auto()  # One after another, so that none waits for another's branches.
    TOGETHER = enum.auto()  # Under `vmap`.
    LOCK_STEP = enum.auto()  # Under `vmap`, in rounds of equal work that do not branch.
    IN_BLOCKS = enum.auto()  # Each on a block of a GPU's threads, in one fused kernel.


class Horizon(NamedTuple):
    """What is known of a task's limits before it is traced."""

    max_evals: int
    may_stop_early: bool

    @classmethod
    def of(cls, task: Task) -> "Horizon":
        """Read it from a task whose `max_evals` is not traced."""
        return cls(task.limits.max_evals, task.limits.may_stop_early())


@dataclasses.dataclass(frozen=True)
class Plan:
    """How a job runs.

    Attributes:
        batching: how its runs share a device.
        rounds_per_check: the rounds of a loop between two checks of whether to stop.
        compiler: `"fused"` or `"xla"`.
        devices: those that a batch of `minimize` may use. Inside a user's own program there are
            none, since that program decides.
    """

    batching: Batching
    rounds_per_check: int = 1
    compiler: str = "xla"
    devices: tuple[Device, ...] = ()

    @classmethod
    def for_batch(cls, task: Task, functions: Traced, runs: int, may_fuse: bool = True) -> "Plan":
        """Choose the devices and the compiler for `minimize`.

        `fit_chunk` must follow.
        """
        devices = tuple(choose_devices(task, runs, functions.work))
        if not (may_fuse and can_fuse_on(machine.name_platform(devices[0]))):
            return cls(Batching.TOGETHER, devices=devices)
        if machine.name_platform(devices[0]) == "cpu":
            return dataclasses.replace(FUSED, devices=devices[:1])
        return cls(Batching.IN_BLOCKS, compiler="fused", devices=devices)

    @property
    def is_native(self) -> bool:
        """Whether the runs are fused code that Python calls on the CPU, without XLA."""
        return self.compiler == "fused" and self.batching == Batching.IN_TURN

    def fit_chunk(self, task: Task, functions: Traced, size: int) -> "Plan":
        """Choose the devices that divide a chunk of this size evenly, and XLA's batching for it."""
        count = max(n for n in range(1, len(self.devices) + 1) if size % n == 0)
        plan = self
        if self.compiler == "xla":
            plan = Plan.for_xla(task, functions, self.devices[0].platform, size // count)
        return dataclasses.replace(plan, devices=self.devices[:count])

    @classmethod
    def for_xla(
        cls, task: Task, functions: Traced, platform: str, chunk: int, whole: Horizon | None = None
    ) -> "Plan":
        """Choose the batching for `chunk` runs on one device.

        Runs that are made in one piece, as those of `solve` are, come with their `whole` horizon.
        """
        plan = _plan_batching(task, functions, platform, chunk, whole or Horizon.of(task))
        has_known_length = task.facts.is_generational and not task.values_requests[0].count
        if whole is None or whole.may_stop_early or not has_known_length:
            return plan
        return dataclasses.replace(
            plan, rounds_per_check=whole.max_evals // task.facts.generation_size
        )


FUSED = Plan(Batching.IN_TURN, compiler="fused")
"""The plan of fused code, which takes one run after another."""


def _plan_batching(
    task: Task, functions: Traced, platform: str, chunk: int, horizon: Horizon
) -> Plan:
    is_generational, generation_size = task.facts.is_generational, task.facts.generation_size
    if platform == "cpu":
        # A batch of factorisations can hang a CPU: see `run_unbatched_on_cpu`.
        factorises = task.users_code is not None and task.users_code.costs.calls_lapack
        return Plan(Batching.TOGETHER if is_generational and not factorises else Batching.IN_TURN)

    work = _bound_work(functions)
    affordable = max(int(ACCELERATOR_WORK / (chunk * generation_size * work)), 1)
    if is_generational:
        # The blocks are equal, so that the last overruns the budget least. What overruns is
        # dropped.
        generations = max(horizon.max_evals // generation_size, 1)
        blocks = math.ceil(generations / min(affordable, _MOST_GENERATIONS_PER_CHECK))
        return Plan(Batching.TOGETHER, math.ceil(generations / blocks))
    if work <= _MOST_WORK_FOR_LOCK_STEP and affordable > 1:
        return Plan(Batching.LOCK_STEP, min(affordable, _MOST_ROUNDS_PER_CHECK))
    return Plan(Batching.TOGETHER)


def can_fuse_on(platform: str) -> bool:
    """Whether fused code is to be tried on this platform.

    The kernel for a GPU has not been measured on a card, so it is used only if it is asked for.
    """
    choice = read_compiler_choice()
    return choice != "xla" if platform == "cpu" else (platform, choice) == ("cuda", "fused")


def should_fuse_functions(functions: Traced) -> bool:
    """Whether fused code would evaluate them faster than XLA, or has been asked for."""
    if name := read_compiler_choice():
        return name == "fused"
    data = sum(np.size(leaf) for leaf in jax.tree.leaves(functions)) * precision().itemsize
    return data <= _MOST_BYTES_OF_DATA_TO_FUSE and functions.costs.footprint <= _MOST_BYTES_TO_FUSE


def choose_devices(task: Task, runs: int, work: float) -> list[Any]:
    """Return the devices for a job of traced functions that take this `work` for one point."""
    runs_for_a_core, own_work = math.ceil(runs / machine.count_cores()), _estimate_own_work(task)
    if task.facts.is_generational:
        for_a_round = task.facts.generation_size * (work + own_work)
    else:
        for_a_round = work + _OWN_WORK_OF_BRANCHING * own_work
    stays_on_host = runs_for_a_core * for_a_round < _WORK_OF_A_ROUND
    if read_compiler_choice() == "fused":
        stays_on_host = runs_for_a_core * _SPEED_OF_A_BLOCK < 1
    return machine.list_host_devices() if stays_on_host else machine.list_devices()


def should_fuse_search(task: Task, run: Run | None = None) -> bool:
    """Whether fused code would do a search's own work faster than XLA, or has been asked for.

    It is quicker to tell from a `run` of the task.
    """
    if name := read_compiler_choice():
        return name == "fused"
    leaves = jax.tree.leaves((run or find_shapes(task)).search)
    if any(leaf.ndim > 1 and min(leaf.shape[-2:]) > _LARGEST_MATRIX for leaf in leaves):
        return False
    return sum(leaf.size for leaf in leaves) * precision().itemsize <= _MOST_BYTES_OF_STATE


def may_call_xla(task: Task, functions: Traced, runs: int) -> bool:
    """Whether a search should stay fused if XLA must evaluate its functions."""
    are_dear = _bound_work(functions) > _WORK_OF_A_CALL
    is_short = runs * task.limits.max_evals <= _MOST_EVALS_BY_WAY_OF_PYTHON
    return are_dear or is_short or read_compiler_choice() == "fused"


def count_threads(task: Task, functions: Traced, horizon: Horizon, runs: int) -> int:
    """Return how many threads it pays to start, for a batch of whole runs in fused code."""
    each = _bound_work(functions) + _estimate_own_work(task)
    return int(
        min(machine.count_cores(), 1 + runs * horizon.max_evals * each / _WORK_TO_START_A_THREAD)
    )


def bound_work_of_a_launch(task: Task, functions: Traced, runs: int) -> float:
    """Return the work, in generations, that a GPU does for a batch in a fraction of a second."""
    generation = task.facts.generation_size * (functions.work + _estimate_own_work(task))
    return max(ACCELERATOR_WORK / (max(runs, _RUNS_THAT_FILL_A_GPU) * generation), 1)


def count_runs_in_cache(task: Task) -> int:
    """Return how many runs fit the cache of a CPU's core, with all that a generation holds."""
    return max(_CACHE_BYTES // estimate_run_bytes(task), 1)


def estimate_run_bytes(task: Task) -> int:
    """Estimate the bytes that one run works on: a few copies of its state and of its values."""
    state = sum(leaf.size for leaf in jax.tree.leaves(find_shapes(task).search))
    values = task.facts.generation_size * (sum(task.problem.counts) + _OTHER_NUMBERS_PER_POINT)
    return _COPIES * (state + values) * precision().itemsize


def are_dear(functions: Traced, variables: int) -> bool:
    """Whether an evaluation costs far more than the default solver's own work for it."""
    own_work = _WORK_PER_ROW * (variables + functions.constraints.width)
    least = max(_TIMES_OWN_WORK_IF_DEAR * own_work, _LEAST_WORK_IF_DEAR)
    return functions.costs.needs_a_callback or functions.work > least


def _bound_work(functions: Traced) -> float:
    """Return the work for one point.

    A callback, or a loop of unknown length, may take any time at all.
    """
    return math.inf if functions.costs.is_opaque else functions.work


def _estimate_own_work(task: Task) -> float:
    return _WORK_PER_ROW * (task.problem.box.size + sum(task.problem.counts))


def refuse_if_asked_for(reason: Unsupported) -> None:
    """Before XLA takes a job over, raise an error if the user has asked for fused code."""
    if read_compiler_choice() == "fused":
        raise NotImplementedError(f"JAXPSO_COMPILER=fused, but that has no rule for {reason}")
