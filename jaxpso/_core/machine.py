"""The machine's memory and cores, and the choice of device."""

import contextlib
import contextvars
import functools
import os
from collections.abc import Iterator
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, TypeAlias

import jax
import psutil
from threadpoolctl import ThreadpoolController

_GROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
_ASSUMED_DEVICE_BYTES = 2**32  # For an accelerator that reports no limit.
# Within `on_host`: the user's default device. It may be `None`, so it is wrapped in a tuple.
_USERS_DEVICE: contextvars.ContextVar[tuple[Any, ...]] = contextvars.ContextVar(
    "device", default=()
)

Device: TypeAlias = Any
"""One of JAX's devices, whose class has no public name that a type checker accepts."""


def measure_host_memory() -> float:
    """Return the bytes that this process may use: the machine's, or its container's."""
    limits = [psutil.virtual_memory().total]
    groups = {Path("/")}
    with contextlib.suppress(OSError):
        lines = (line.split(":", 2) for line in _MEMBERSHIP.read_text().splitlines())
        groups |= {Path(group) for _, kind, group in lines if kind in ("", "memory")}
    # The limit of every parent cgroup applies too. The first file is cgroup v2's, the second v1's.
    for group in {each.relative_to("/") for own in groups for each in (own, *own.parents)}:
        for file in group / "memory.max", "memory" / group / "memory.limit_in_bytes":
            with contextlib.suppress(OSError, ValueError):
                limits.append(int((_GROUPS / file).read_text()))
    return min(limits)


def count_cores() -> int:
    """Return how many of the CPU's cores this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def measure_device_memory(device: Any) -> float:
    """Return the bytes that JAX may use on a device."""
    if device.platform == "cpu":
        return measure_host_memory()
    return (device.memory_stats() or {}).get("bytes_limit", _ASSUMED_DEVICE_BYTES)


def name_platform(device: Device) -> str:
    """Return a device's platform as JAX's lowering names it, which tells NVIDIA's GPUs apart."""
    is_nvidia = device.platform == "gpu" and "cuda" in device.client.platform_version
    return "cuda" if is_nvidia else device.platform


def _find_chosen_device() -> Any:
    return next(iter(_USERS_DEVICE.get()), jax.default_device.value)


def list_devices() -> list[Any]:
    """This process's devices, or the one that `jax.default_device` names."""
    chosen = _find_chosen_device()
    if chosen is None or isinstance(chosen, str):
        return jax.local_devices(backend=chosen)
    return [chosen]


def list_host_devices() -> list[Any]:
    """Return the CPU, for work that an accelerator would slow down, unless the user chose
    a device.
    """
    usual = list_devices()
    if _find_chosen_device() is None and usual[0].platform != "cpu":
        with contextlib.suppress(RuntimeError):  # JAX_PLATFORMS may leave the CPU out.
            return jax.local_devices(backend="cpu")
    return usual


@contextlib.contextmanager
def on_host() -> Iterator[None]:
    """A context in which new arrays go to the host. `list_devices` still gives the user's.

    The first array on a GPU makes JAX take most of its memory, which a simulator may need.
    """
    device, token = list_host_devices()[0], _USERS_DEVICE.set((_find_chosen_device(),))
    try:
        with (
            jax.default_device(device) if device != list_devices()[0] else contextlib.nullcontext()
        ):
            yield
    finally:
        _USERS_DEVICE.reset(token)


def take_off_mesh(leaf: Any) -> Any:
    """Return a leaf of the user's data, in NumPy if its type would tie a program to a
    mesh's devices.
    """
    is_concrete = isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer)
    is_tied = is_concrete and not jax.typeof(leaf).sharding.mesh.empty
    return jax.device_get(leaf) if is_tied and leaf.is_fully_addressable else leaf


def on_host_if(condition: bool) -> contextlib.AbstractContextManager[Any]:
    """`on_host`, or else a context that does nothing."""
    return on_host() if condition else contextlib.nullcontext()


def on_the_users_device() -> contextlib.AbstractContextManager[Any]:
    """Return a context for the user's own code, which undoes `on_host`."""
    is_changed = jax.default_device.value is not _find_chosen_device()
    return jax.default_device(_find_chosen_device()) if is_changed else contextlib.nullcontext()


@functools.cache
def _find_libraries() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401 (It loads a BLAS of its own.)

    return ThreadpoolController()


def on_one_thread() -> AbstractContextManager[Any]:
    """Return a context for work on small matrices.

    A BLAS's threads wait for each other by spinning. While a simulator keeps the cores busy, that
    makes such work up to seven times slower than it is on one thread.
    """
    return _find_libraries().limit(limits=1, user_api="blas")
