"""The command, and its report. A failure becomes a line of the report, and the rest goes on."""

import platform
import sys
from collections.abc import Callable
from typing import Any

import jax

from jaxpso._cli.benchmark import known_answers, rates
from jaxpso._core import machine
from jaxpso._core.layout import enable_x64
from jaxpso._files.archive import list_versions
from jaxpso._results.table import Table

_RUNS = 1, 16, 256, 4096, 65_536


def benchmark() -> tuple[str, bool]:
    """Return the report, and whether every known answer was right."""
    device, host = machine.list_devices()[0], machine.list_host_devices()[0]
    # Small jobs would otherwise stay on the host.
    with jax.default_device(device):
        checks, is_right = _checks()
    places = {device.device_kind: device} | ({} if device == host else {"the host's CPU": host})
    # As on the command line, a TPU computes in float32.
    precision = "float32" if device.platform == "tpu" else "float64"
    with enable_x64(precision == "float64"):
        rows: list[list[Any]] = [
            [f"{runs:,} runs", *(_rate(runs, on) for on in places.values())] for runs in _RUNS
        ]
        graphs: Any = "not tried: they are for a GPU"
        if device.platform == "gpu":
            graphs = _in_millions(_attempt("graphs for loops", rates.with_graphs_for_loops))
    rows.append(
        [
            f"{rates.RUNS_WITH_GRAPHS:,} runs, with XLA's graphs for loops",
            graphs,
            *[None] * (len(places) - 1),
        ]
    )
    libraries = ", ".join(f"{name} {version}" for name, version in list_versions().items())
    title = (
        f"Millions of evaluations a second: pso() on g07, in {precision}. {device.device_kind}"
        f" (1 of {jax.local_device_count()}), {machine.count_cores()} cores ({platform.machine()}),"
        f" {platform.system()}, Python {platform.python_version()}, {libraries}"
    )
    timings = Table(["job", *places], rows, title)
    return f"{checks.to_markdown()}\n\n{timings.to_markdown()}", is_right


def _checks() -> tuple[Table, bool]:
    """Return the table of known answers, and whether all are right."""
    rows, is_right = {name: [name] for name in known_answers.CHECKS}, True
    for precision, most in known_answers.MOST_ERROR.items():
        for name, check in known_answers.CHECKS.items():
            with enable_x64(precision == "float64"):
                error = _attempt(f"{name}, in {precision}", check)
            holds = isinstance(error, float) and error <= most
            if isinstance(error, str):
                rows[name].append(error)
            else:
                rows[name].append(f"{'right' if holds else 'WRONG'} ({error:.0e})")
            is_right &= holds
    columns = ["known answer", *known_answers.MOST_ERROR]
    return Table(columns, list(rows.values()), "Checks, with their relative errors"), is_right


def _rate(runs: int, device: Any) -> str:
    with jax.default_device(device):
        rate = _attempt(
            f"{runs:,} runs on {device.device_kind}", lambda: rates.evals_per_second(runs)
        )
    return _in_millions(rate)


def _in_millions(rate: float | str) -> str:
    return rate if isinstance(rate, str) else f"{rate / 1e6:,.1f}"


def _attempt(what: str, action: Callable[[], float | str]) -> float | str:
    """Return the action's figure, or the first line of its error."""
    print(f"jaxpso: {what}", file=sys.stderr, flush=True)
    try:
        return action()
    except Exception as error:
        return f"FAILED: {type(error).__name__}: {str(error).partition(chr(10))[0][:200]}"
