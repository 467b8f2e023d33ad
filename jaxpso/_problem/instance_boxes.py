"""The boxes and starting points of instances that have their own."""

from typing import Any

import jax
import numpy as np

from jaxpso._core.layout import choose_array_module
from jaxpso._core.part import Part, static
from jaxpso._problem.box import Box
from jaxpso._problem.instances import InstanceData
from jaxpso._problem.points import read_points
from jaxpso._problem.problem import Problem

_ARRAYS = "lower", "upper", "centre", "spread"


class Boxes(Part):
    """The bounds and starts of several instances or runs along a leading axis, or of just one.

    Attributes:
        arrays: the fields of a `Box` that differ, by name.
        x0: a starting point as a column; `None` if they share theirs, or have none.
        closed, wide: as in a `Box`, for what holds in every instance.
    """

    arrays: dict[str, Any]
    x0: Any
    closed: bool = static()
    wide: tuple[int, ...] = static()

    @classmethod
    def of(cls, first: Problem, instances: InstanceData | None, x0: Any = None) -> "Boxes | None":
        """Return the instances' boxes, or `None` if they share one.

        `x0` is the `first` one's start.
        """
        if instances is None:
            return None
        box, count = Box.of(first), instances.size
        has_own_bounds = instances.lower is not None or instances.upper is not None
        has_own_start = instances.x0 is not None and x0 is not None
        if not (has_own_bounds or has_own_start):
            return None

        starts: Any = None
        if not has_own_bounds:
            starts = read_points("instances.x0", instances.x0, box, first).T
            around = box.centre_on(starts)
            arrays = {"centre": around.centre, "spread": around.spread}
            return cls(arrays, starts[:, :, None], box.closed, box.add_logarithmic_scales().wide)

        # To check all the instances at once, treat their variables as those of one large problem.
        every = _stack_instances(first, instances)
        whole = Box.of(every).add_logarithmic_scales()

        def by_instance(flat: Any) -> Any:
            rows = box.layout.flatten(whole.layout.unflatten(flat), (count,))
            return rows.astype(flat.dtype)

        if x0 is not None:
            given = instances.x0 if has_own_start else _repeat_starts(box, count, x0, first)
            columns = read_points("instances.x0" if has_own_start else "x0", given, whole, every)
            whole, starts = whole.centre_on(columns[:, 0]), by_instance(columns[:, 0])[:, :, None]
        wide = np.flatnonzero(by_instance(whole.mask(whole.wide)).all(axis=0))
        arrays = {name: by_instance(getattr(whole, name)) for name in _ARRAYS}
        return cls(arrays, starts if has_own_start else None, whole.closed, tuple(wide.tolist()))

    def rows(self, which: Any) -> "Boxes":
        """Return the boxes at these indices, or with a single index, that box."""
        return jax.tree.map(lambda array: array[which], self)

    def generalise(self, box: Box) -> Box:
        """Return the first instance's box, with static fields that hold for all, to share
        one program.
        """
        return box.replace(closed=self.closed, wide=self.wide if box.wide else ())

    def insert_into(self, box: Box) -> Box:
        """Return the shared `box`, with this one instance's arrays in place of the first's."""
        return box.replace(**self.arrays)


def find_boxes_of_runs(first: Problem, instances: InstanceData | None, runs: int) -> Boxes | None:
    """Return the box of each run. `runs` is their total, and they are grouped by instance."""
    boxes = Boxes.of(first, instances)
    if boxes is None or instances is None:
        return None
    return boxes.rows(instances.index_runs(runs))


def _stack_instances(first: Problem, instances: InstanceData) -> Problem:
    """Return a problem whose every array has one more leading axis, over the instances."""

    def repeated(shared: Any) -> Any:
        return choose_array_module(shared).broadcast_to(shared, (instances.size, *np.shape(shared)))

    def spread(own: Any, shared: Any) -> Any:
        rows = own.reshape(*own.shape, *[1] * (1 + shared.ndim - own.ndim))
        return choose_array_module(own).broadcast_to(rows, (instances.size, *shared.shape))

    def bound(name: str) -> Any:
        own, shared = getattr(instances, name), getattr(first, name)
        return jax.tree.map(repeated, shared) if own is None else jax.tree.map(spread, own, shared)

    try:
        integer = jax.tree.map(repeated, first.integer)
        return Problem(None, bound("lower"), bound("upper"), integer=integer)
    except ValueError as error:
        raise ValueError(f"instances: {error}. The first index there is the instance's") from None


def _repeat_starts(box: Box, count: int, x0: Any, first: Problem) -> Any:
    """Shared starting points, with an axis over the instances after that over the points."""
    rows = read_points("x0", x0, box, first).T
    return box.layout.unflatten(np.repeat(rows[:, None], count, axis=1))
