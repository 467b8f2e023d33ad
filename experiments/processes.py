"""Jobs in other processes: one for each core, or a new one for a measurement."""

import functools
import hashlib
import multiprocessing
import os
import pickle
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import jax

# The variable that names a folder for finished jobs. A stopped experiment then resumes from it.
FINISHED_JOBS = "JAXPSO_FINISHED_JOBS"
_SPAWN = multiprocessing.get_context("spawn")  # A fork of JAX's threads may deadlock.


def side_by_side(work: Callable[[Any], Any], items: Iterable[Any], each: int = 40) -> Iterator[Any]:
    """`map`, in float64. A process is replaced after `each` items, which frees its programs."""
    os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"
    with _SPAWN.Pool(initializer=_use_float64, maxtasksperchild=each) as pool:
        yield from pool.imap(functools.partial(_done_once, work), items)


def in_a_new_process(work: Callable[..., Any], *arguments: Any) -> Any:
    """`work(*arguments)`, in float64, in a process that has compiled and allocated nothing."""
    with ProcessPoolExecutor(1, _SPAWN, initializer=_use_float64) as pool:
        return pool.submit(work, *arguments).result()


def _use_float64() -> None:
    jax.config.update("jax_enable_x64", True)


def _done_once(work: Callable[[Any], Any], item: Any) -> Any:
    if FINISHED_JOBS not in os.environ:
        return work(item)
    path = Path(os.environ[FINISHED_JOBS], hashlib.sha256(pickle.dumps((work, item))).hexdigest())
    if path.exists():
        return pickle.loads(path.read_bytes())
    outcome = work(item)
    unfinished = path.with_suffix(".part")
    unfinished.write_bytes(pickle.dumps(outcome))
    unfinished.replace(path)
    return outcome
