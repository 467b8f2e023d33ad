"""The values of a run's calls by their points, so that no point is paid for twice."""

import itertools

import numpy as np

from jaxpso._problem import lattice
from jaxpso._problem.box import Box

# Beyond this size the older half is forgotten. Each entry has an overhead beside its numbers.
MOST_BYTES, _BYTES_OF_OVERHEAD = 2**26, 128
# New points are sought in so many rounds of at least so many, each farther away than the last.
_ROUNDS, _LEAST_DRAWN = 12, 64
# If that fails, a box is listed unless it has over this many times the points that are known.
_MOST_POINTS_PER_KNOWN = 4


class Memory:
    """One run's calls. Points and values are rows, in float64.

    Attributes:
        idle: how many requests in a row it has answered alone.
    """

    def __init__(self) -> None:
        self._values: dict[bytes, bytes] = {}
        self.idle = 0

    def find_new(self, points: np.ndarray) -> np.ndarray:
        """Return which points it does not know. Of several equal ones, only the first is new."""
        names = _name(points)
        if self._values.keys().isdisjoint(names) and len(set(names)) == len(names):
            return np.ones(len(names), bool)
        first = {name: place for place, name in reversed(list(enumerate(names)))}
        is_new = np.zeros(len(names), bool)
        is_new[[place for name, place in first.items() if name not in self._values]] = True
        return is_new

    def recall(self, points: np.ndarray, is_new: np.ndarray, new_values: np.ndarray) -> np.ndarray:
        """Return the values at all the points, given those at the new ones."""
        if is_new.all():
            return new_values
        new = dict(zip(_name(points[is_new]), _split(new_values), strict=True))
        return _join([new.get(name) or self._values[name] for name in _name(points)])

    def add(self, points: np.ndarray, values: np.ndarray) -> None:
        """Note the calls of a request, if it has needed any."""
        self.idle = 0 if len(points) else self.idle + 1
        self._values.update(zip(_name(points), _split(values), strict=True))
        if self._count_bytes() > MOST_BYTES:
            self.shrink(MOST_BYTES // 2)

    def shrink(self, most_bytes: int) -> None:
        """Forget the oldest calls, until the others fit."""
        if (excess := self._count_bytes() - most_bytes) > 0:
            count = -(-excess * len(self._values) // self._count_bytes())
            self._values = dict(itertools.islice(self._values.items(), count, None))

    def _count_bytes(self) -> int:
        point, values = next(iter(self._values.items()), (b"", b""))
        return len(self._values) * (len(point) + len(values) + _BYTES_OF_OVERHEAD)

    def find_substitutes(self, box: Box, points: np.ndarray) -> np.ndarray:
        """Return up to as many unknown points, near these if possible; none if none are left."""
        random, found = np.random.default_rng([len(self._values), self.idle]), points[:0]
        parents = np.resize(points, (max(len(points), _LEAST_DRAWN), box.size))
        for reach in np.geomspace(1 / 2**_ROUNDS, 1, _ROUNDS):
            found = np.vstack([found, lattice.perturb(box, parents, reach, random)])
            found = found[self.find_new(found)]
            if len(found) >= len(points):
                return found[: len(points)]
        if lattice.count_points(box) <= _MOST_POINTS_PER_KNOWN * len(self._values):
            found = np.vstack([found, lattice.list_points(box)])
        return found[self.find_new(found)][: len(points)]

    @staticmethod
    def as_saved(memories: "dict[int, Memory]") -> dict[str, np.ndarray] | None:
        """Return the memories of some runs, as the arrays of a checkpoint."""
        figures = [(run, len(each._values), each.idle) for run, each in memories.items()]
        calls = [call for each in memories.values() for call in each._values.items()]
        if not calls:
            return None
        points, values = map(_join, zip(*calls, strict=True))
        return {"figures": np.array(figures, np.int64), "points": points, "values": values}

    @classmethod
    def from_saved(cls, saved: dict[str, np.ndarray] | None) -> "dict[int, Memory]":
        """Return the inverse of `as_saved`."""
        if saved is None:
            return {}
        memories, start = {}, 0
        for run, count, idle in saved["figures"].tolist():
            memories[run], rows, start = cls(), slice(start, start + count), start + count
            memories[run].add(saved["points"][rows], saved["values"][rows])
            memories[run].idle = idle
        return memories


def _split(rows: np.ndarray) -> list[bytes]:
    """Return the bytes of each row."""
    rows = np.ascontiguousarray(rows, np.float64)
    return rows.view(f"V{rows.itemsize * rows.shape[1]}")[:, 0].tolist()


def _join(rows: "list[bytes] | tuple[bytes, ...]") -> np.ndarray:
    return np.frombuffer(b"".join(rows)).reshape(len(rows), -1)


def _name(points: np.ndarray) -> list[bytes]:
    return _split(points + 0.0)  # No zero is negative.
