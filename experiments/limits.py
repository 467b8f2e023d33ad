"""Memory with large data and with many instances, and how well a slow function keeps the time.

Each figure is taken in a process of its own, whose peak memory is as Linux reports it.
"""

import multiprocessing
import resource
import signal
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxpso
from experiments.machine import describe, digits, seconds
from experiments.processes import in_a_new_process


def fit(megabytes: int, name: str, runs: int) -> str:
    """A few seconds of a least-squares fit to so much data."""
    times = np.linspace(0, 5, megabytes * 62_500)
    data = {"t": times, "y": 2 * np.exp(-0.7 * times) + 0.5}

    def misfit(x: jax.Array, data: Any) -> jax.Array:
        return ((x[0] * jnp.exp(-x[1] * data["t"]) + x[2] - data["y"]) ** 2).mean()

    problem = jaxpso.Problem(misfit, [0] * 3, 5, args=data)
    stop = lambda progress: progress.evals >= 300  # noqa: E731
    result = jaxpso.minimize(problem, getattr(jaxpso, name)(), runs=runs, callback=stop)
    return f"{int(result.evals.sum())} evaluations"


def _discs(**options: Any) -> tuple[jaxpso.Result, np.ndarray]:
    points = np.random.default_rng(0).normal(size=(10_000, 2))
    problem = jaxpso.Problem(
        lambda x, point: ((x - point) ** 2).sum(),
        [-2, -2],
        2,
        inequality=lambda x, point: x @ x - 1,
        args=points[0],
    )
    nearest = points / np.maximum(np.linalg.norm(points, axis=1, keepdims=True), 1)
    return jaxpso.minimize(problem, instances=points, max_evals=10_000, **options), nearest


def _discs_until_killed(path: Path) -> None:
    jax.config.update("jax_enable_x64", True)

    def kill(progress: jaxpso.Progress) -> None:
        if progress.fraction > 0.6:
            signal.raise_signal(signal.SIGKILL)

    _discs(checkpoint=path, callback=kill)


def instances() -> str:
    """The nearest points of a disc to 10,000 others: at one go, and after a `kill -9`."""
    whole, nearest = _discs()
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "checkpoint"
        killed = multiprocessing.get_context("spawn").Process(
            target=_discs_until_killed, args=[path]
        )
        killed.start()
        killed.join()
        saved = np.count_nonzero(np.load(path)["records.evals"])
        resumed = _discs(checkpoint=path)[0]
    same = all(map(np.array_equal, *map(jax.tree.leaves, (whole, resumed))))
    error = abs(whole.x - nearest).max()
    return f"largest error {error:.0e}; killed with {saved:,} saved; the same bits: {same}"


def slow(kind: str, name: str) -> str:
    """A time limit of two seconds, once compiled, for 128 runs of a function of milliseconds."""
    grid = np.linspace(0, 1, 200_000)

    def sleep(x: np.ndarray) -> np.ndarray:
        time.sleep(0.002)
        return np.sum(x**2)

    functions = {
        "arithmetic": lambda x: jnp.sin(x[0] * grid + x[1]).mean(),
        "callback": lambda x: jax.pure_callback(sleep, x[0], x, vmap_method="sequential"),
        "black box": sleep,
    }
    problem = jaxpso.Problem(functions[kind], [-3, -3], 3)
    problem = jaxpso.black_box(problem) if kind == "black box" else problem
    options = {"algorithm": getattr(jaxpso, name)(), "runs": 128}
    jaxpso.minimize(problem, callback=lambda progress: progress.evals > 200, **options)
    return f"{digits(seconds(lambda: jaxpso.minimize(problem, time_limit=2, **options)))} s"


def _measured(job: Callable[..., str], *arguments: Any) -> list[Any]:
    outcome, peak = job(*arguments), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return [f"{job.__name__}{arguments or ''}", digits(peak * 1024 / 1e9, 2), outcome]


if __name__ == "__main__":
    jobs: list[Any] = [(fit, size, name, 128) for size in (10, 100) for name in ("pso", "hybrid")]
    jobs += [(fit, 10, "pso", 100_000), (instances,), (slow, "black box", "pso")]
    jobs += [
        (slow, kind, name) for kind in ("arithmetic", "callback") for name in ("pso", "hybrid")
    ]
    rows = [in_a_new_process(_measured, *job) for job in jobs]
    print(jaxpso.Table(["job", "peak GB", "outcome"], rows, describe()).to_markdown())
