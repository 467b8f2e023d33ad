"""On how many threads a batch runs, and in chunks of what size."""

import math
from typing import Any

from jaxpso._core import machine
from jaxpso._engine.plan import ACCELERATOR_WORK, count_runs_in_cache, estimate_run_bytes
from jaxpso._engine.task import Task
from jaxpso._problem.traced import Traced

# A CPU gains nothing from larger chunks, so all its threads together get no more.
_CPU_BYTES = 300e6
# The operations of one generation of a chunk on a CPU, so that it is over in a fraction of a
# second.
_CPU_WORK = 1e8
# Fused code has one run in the cache at a time. Its chunks are larger, to spare work in Python.
_CACHES_FOR_FUSED_CODE = 8
# XLA's temporaries take a few times what a request works on.
_TEMPORARIES = 4
# An accelerator runs a loop of unknown length in this many runs about as fast as in one.
_MOST_RUNS_WITH_UNKNOWN_LOOPS = 32


def count_chunk_threads(on: list[Any]) -> int:
    """Return how many chunks to advance side by side.

    XLA runs a small loop on one core of a CPU.
    """
    if on[0].platform != "cpu":
        return 1
    return max(1, machine.count_cores() // len(on))


def measure_room(on: list[Any]) -> float:
    """Return the bytes that the chunks under way may take on one device."""
    if on[0].platform == "cpu":
        return min(machine.measure_host_memory() / 8, _CPU_BYTES) / len(on)
    return machine.measure_device_memory(on[0]) / 2


def count_points_at_once(task: Task, functions: Traced, on: list[Any]) -> int | None:
    """Return how many of one run's points fit in memory together; `None` if they all do."""
    fit = int(measure_room(on) / count_chunk_threads(on) / functions.footprint)
    return None if fit >= task.largest_request else max(fit, 1)


def choose_chunk_size(
    task: Task,
    functions: Traced,
    runs: int,
    on: list[Any],
    processes: int,
    data: int = 0,
    is_fused: bool = False,
) -> int:
    """Return the runs in a chunk, each of which has `data` bytes of its own.

    On each device, that is what fits its memory, and a CPU's cache, and does not take long.
    """
    on_cpu, points = on[0].platform == "cpu", task.largest_request
    # Runs that a CPU takes one after another share the memory for the functions.
    are_together = (task.facts.is_generational or not on_cpu) and not is_fused
    each = (
        _TEMPORARIES * estimate_run_bytes(task) + data + are_together * points * functions.footprint
    )
    most = min(
        measure_room(on) / count_chunk_threads(on) / each,
        (_CPU_WORK if on_cpu else ACCELERATOR_WORK) / (points * functions.work),
        count_runs_in_cache(task) * (_CACHES_FOR_FUSED_CODE if is_fused else 1)
        if on_cpu
        else math.inf,
    )
    # A callback, or a loop with no known length, may take any time at all.
    if functions.costs.is_opaque:
        is_serial = on_cpu or functions.costs.has_callback
        most = 1 if is_serial else min(most, _MOST_RUNS_WITH_UNKNOWN_LOOPS)
    # Equal chunks, and the same number of them for every worker.
    devices_used = min(len(on), runs)
    workers = count_chunk_threads(on) * processes
    chunks_each = math.ceil(runs / (max(int(most), 1) * devices_used * workers))
    return devices_used * math.ceil(runs / (chunks_each * workers * devices_used))


def align(size: int, seeds: int, devices: int) -> int:
    """Return a chunk size near this one, and no larger, that keeps an instance's runs together.

    An instance's data is then held once on a device, and not once for each of its `seeds`.
    """
    each = max(size // devices, 1)
    if each >= seeds:
        return (each - each % seeds) * devices
    divisors = (divisor for divisor in range(each, each // 4, -1) if seeds % divisor == 0)
    return min(next(divisors, each) * devices, size)
