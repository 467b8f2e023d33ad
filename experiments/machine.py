"""What an experiment ran on, and how it is timed."""

import os
import platform
import time
from collections.abc import Callable
from typing import Any

import jax


def describe() -> str:
    """The device and the versions, for a table's title."""
    devices = jax.local_devices()
    where = f"{len(devices)} x {devices[0].device_kind}"
    if devices[0].platform == "cpu":
        has_affinity = hasattr(os, "sched_getaffinity")
        cores = len(os.sched_getaffinity(0)) if has_affinity else os.cpu_count()
        where = f"{cores} CPU cores ({platform.machine()})"
    return f"{where}, JAX {jax.__version__}, Python {platform.python_version()}"


def seconds(action: Callable[[], Any]) -> float:
    """How long an action takes, its arrays computed."""
    start = time.perf_counter()
    jax.block_until_ready(action())
    return time.perf_counter() - start


def digits(value: float, count: int = 3) -> float:
    """A measurement, to the digits that it deserves."""
    return float(f"{value:.{count}g}")
