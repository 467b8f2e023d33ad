"""`equality_check` for every run of a batch."""

from typing import Any

import jax
import numpy as np

from jaxpso._black_box.calls import Calls
from jaxpso._engine.batch import Extent, put, take
from jaxpso._engine.equality_check import check_tolerances, needs_a_check, place_probes
from jaxpso._engine.plan import should_fuse_functions
from jaxpso._engine.record import Record
from jaxpso._engine.task import Task
from jaxpso._jax.cache import Cache
from jaxpso._problem.traced import Traced
from jaxpso._problem.values import Values


def check_equalities(
    task: Task, functions: Traced | Calls, extent: Extent, records: Record
) -> Record:
    """Check the tolerances of every run. Return a copy of the records, unless they need no check.

    A black box is not called for it: a model of the calls that it has had stands in.
    """
    runs = np.arange(extent.size)
    if not needs_a_check(task) or (isinstance(functions, Traced) and functions.costs.has_effects):
        return records
    if isinstance(functions, Traced):
        assert records.gauge is not None
        if (records.gauge.is_local | (records.violation > 0)).all():
            return records  # Those come from exact gradients, so nothing need be compiled.
        data = functions.convert_data(extent.instances.varied) if extent.instances else {}
        each = records, runs // (extent.runs or 1), extent.pick_boxes(runs)
        cache = Cache(task, functions.limit_memory(), data, fuses=should_fuse_functions(functions))
        return jax.device_get(cache.call(_check_traced, *each))
    records = jax.tree.map(np.copy, records)
    for run in np.flatnonzero(records.violation == 0).tolist():
        own, record = task.of_instance(extent.pick_boxes(run)), take(records, run)
        if model := functions.fit_model(task, run, np.asarray(record.point), record.values):
            cache = Cache(own, fuses=True)
            values = model.evaluate(np.asarray(cache.call(_place_probes, record.point)))
            put(records, run, cache.call(_check_by_values, record, values, model.error))
    return records


def _check_traced(task: Task, functions: Traced, data: dict[int, Any], *each: Any) -> Record:
    def check(run: tuple[Any, ...]) -> Record:
        record, instance, boxes = run
        own = functions.of_instance({place: leaf[instance] for place, leaf in data.items()})
        return check_tolerances(task.of_instance(boxes), record, own.at_columns)

    return jax.lax.map(check, each)


def _place_probes(task: Task, point: jax.Array) -> jax.Array:
    return place_probes(task.problem.box, point)


def _check_by_values(task: Task, record: Record, values: Values, error: Any) -> Record:
    return check_tolerances(task, record, lambda points: values, error)
