"""The `aux` of a batch's best points, and of its fronts."""

from typing import Any

import jax
import numpy as np

from jaxpso._black_box import auxiliary
from jaxpso._black_box.calls import Calls
from jaxpso._black_box.entries import Entries, join_entries
from jaxpso._black_box.journal import Journal
from jaxpso._core.key_order import map_in_order
from jaxpso._engine.batch import Extent
from jaxpso._engine.record import Record
from jaxpso._jax import cluster
from jaxpso._jax.cache import Cache
from jaxpso._problem.flat import FlatProblem
from jaxpso._problem.traced import Traced
from jaxpso._results.from_records import arrange_front

_MOST_POINTS_AT_ONCE = 4096


def collect_result_aux(
    problem: FlatProblem,
    functions: Traced | Calls,
    extent: Extent,
    journal: Journal,
    records: Record,
) -> Any:
    """Return the `aux` of each run's best point or front, in a result's shape.

    What is missing is NaN.
    """
    shape = extent.shape
    if records.front:
        points = np.swapaxes(arrange_front(records).points, 1, 2)
        shape, runs = (*shape, points.shape[1]), np.repeat(np.arange(extent.size), points.shape[1])
        rows = runs, points.reshape(len(runs), -1)
        if isinstance(functions, Calls):
            flat = _look_up_aux(gather_entries(problem, journal), *rows)
            aux = auxiliary.rebuild(flat, functions.simulator.example_of_aux)
        else:
            aux = compute_traced_aux(functions, extent, *rows)
    elif isinstance(functions, Calls):
        aux = functions.collect_aux()
    else:
        aux = _compute_best_aux(functions, extent, records)
    return map_in_order(lambda array: array.reshape((*shape, *array.shape[1:]))[()], aux)


def _look_up_aux(entries: Entries, runs: np.ndarray, points: np.ndarray) -> auxiliary.FlatAux:
    """Return the `aux` that a black box gave at these runs' points."""
    if not entries.aux:
        return {}
    # Adding zero turns -0.0 into 0.0, so that equal points have equal bytes.
    called = zip(entries.runs.tolist(), entries.points.astype(points.dtype) + 0.0, strict=True)
    rows = {(run, point.tobytes()): row for row, (run, point) in enumerate(called)}
    wanted = zip(runs.tolist(), points + 0.0, strict=True)
    found = [rows.get((run, point.tobytes()), -1) for run, point in wanted]
    padded = auxiliary.stack([entries.aux, {}], [len(entries.runs), int(-1 in found)])
    return {name: array[found] for name, array in padded.items()}


def _compute_best_aux(functions: Traced, extent: Extent, records: Record) -> Any:
    started = np.flatnonzero(records.evals)
    aux = compute_traced_aux(functions, extent, started, np.asarray(records.point)[started])
    if aux is None or len(started) == extent.size:
        return aux
    return auxiliary.rebuild(
        auxiliary.spread(auxiliary.flatten(aux, len(started)), started, extent.size), aux
    )


def compute_traced_aux(
    functions: Traced, extent: Extent, runs: np.ndarray, points: np.ndarray
) -> Any:
    """Return the `aux` at some rows of points, each with the data of its run.

    It is `None` for none.
    """
    if functions.code.aux is None:
        return None
    at_once = min(functions.limit_memory().at_once or 1, _MOST_POINTS_AT_ONCE, max(len(runs), 1))
    cache, pieces = Cache(functions), []
    for start in range(0, len(runs), at_once):
        rows = np.minimum(np.arange(start, start + at_once), len(runs) - 1)
        data = functions.convert_data(extent.data(runs[rows]))
        pieces.append(jax.device_get(cache.call(_compute_aux_rows, points[rows], data)))
    if not pieces:
        return None
    aux = jax.tree.map(lambda *each: np.concatenate(each)[: len(runs)], *pieces)
    return functions.code.aux_order.restore(aux)


def _compute_aux_rows(functions: Traced, points: jax.Array, data: dict[int, Any]) -> Any:
    def at_one(point: jax.Array, own: dict[int, Any]) -> Any:
        return functions.of_instance(own).compute_aux(point)

    return jax.vmap(at_one)(points, data)


def gather_entries(problem: FlatProblem, journal: Journal) -> Entries:
    """Return the entries of every process's journal."""
    pieces = [piece for share in cluster.exchange(journal.entries) for piece in share]
    return join_entries([Entries.none(problem.box.size), *pieces], problem.constraints.width)
