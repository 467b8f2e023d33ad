"""Many runs along a leading axis: how many there are, and their states in NumPy."""

import math
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jaxpso._engine.record import Record
from jaxpso._engine.run import Run
from jaxpso._problem.instance_boxes import Boxes
from jaxpso._problem.instances import InstanceData

T = TypeVar("T")


class Extent(NamedTuple):
    """A batch's extent: a number of `runs` for each of its `instances`. Either may be `None`.

    It has `boxes` if the instances have their own bounds or starting points.
    """

    runs: int | None
    instances: InstanceData | None
    boxes: Boxes | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """The leading axes of its result."""
        return tuple(n for n in (self.instances and self.instances.size, self.runs) if n)

    @property
    def size(self) -> int:
        """The number of runs in all."""
        return math.prod(self.shape)

    def seeds(self, indices: Any) -> Any:
        """Return these runs' numbers within their instances, from which their keys come."""
        return indices % (self.runs or 1)

    def make_key(self, key: jax.Array, index: int) -> jax.Array:
        """Make the key of one run from that of the batch."""
        return jax.random.fold_in(key, self.seeds(index))

    def data(self, indices: Any) -> dict[int, Any]:
        """Return these runs' own leaves of `args`."""
        return self.instances.rows(indices // (self.runs or 1)) if self.instances else {}

    def pick_boxes(self, indices: Any) -> Boxes | None:
        """Return these runs' own boxes and starting points."""
        return self.boxes and self.boxes.rows(indices // (self.runs or 1))


class Snapshot(NamedTuple):
    """A batch in NumPy, in a form that does not depend on the size of its chunks.

    Attributes:
        records: every run's. One that is running with no evaluations has yet to start.
        indices, searches: the runs that are under way, and their searches' states. For a
            checkpoint, those that have spent their budgets are among them, so that they can go on.
    """

    records: Record
    indices: np.ndarray
    searches: Any

    @classmethod
    def blank(cls, like: Run, runs: int) -> "Snapshot":
        """Return a batch in which nothing has started. `like` has the shapes of one run."""
        records = make_blank(like.record, runs, np.nan)
        records.violation[:] = np.inf
        return cls(records, np.zeros(0, int), make_blank(like.search, 0))


def make_blank(like: Any, runs: int, unknown: float = 0) -> Any:
    """Make arrays for so many runs that are each `like` this. Their floats are all `unknown`."""

    def array(one: Any) -> np.ndarray:
        return np.full((runs, *one.shape), unknown if one.dtype.kind == "f" else 0, one.dtype)

    return jax.tree.map(array, like)


def take(tree: T, rows: Any) -> T:
    """Return some rows of every array, in NumPy."""
    return jax.tree.map(lambda a: np.asarray(a)[rows], tree)


def put(tree: Any, rows: Any, values: Any) -> None:
    """Write some rows of every array."""
    for ours, theirs in zip(*map(jax.tree.leaves, (tree, values)), strict=True):
        ours[rows] = theirs


def count_bytes(like: Any) -> int:
    """Return the bytes in a tree of arrays, or of their shapes and types."""
    return sum(a.size * a.dtype.itemsize for a in jax.tree.leaves(like))
