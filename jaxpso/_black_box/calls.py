"""A black box's calls for a whole batch, and what a checkpoint keeps of them."""

from typing import Any, NamedTuple, TypeVar

import numpy as np

from jaxpso._black_box import auxiliary
from jaxpso._black_box.functions import BlackBox
from jaxpso._black_box.journal import Journal
from jaxpso._black_box.linear_fit import Evaluations
from jaxpso._black_box.memory import Memory
from jaxpso._black_box.readings import narrow_values
from jaxpso._black_box.simulator import Simulator, SuccessfulCall
from jaxpso._engine.batch import Extent
from jaxpso._engine.task import Task
from jaxpso._jax import cluster
from jaxpso._problem.values import NearbyModel, Values

T = TypeVar("T")

_TRIES = 3
_CONFIDENCE = 0.95


class Repeat(NamedTuple):
    """The fresh calls at the best point of one run.

    Attributes:
        evals: the run's count once they had been made. A run that has gone on needs new ones.
        values: a row for each call.
        is_noisy: whether they disagree with the best point's values.
    """

    evals: int
    values: np.ndarray
    is_noisy: bool

    @staticmethod
    def as_saved(repeats: "dict[int, Repeat]") -> dict[str, np.ndarray] | None:
        """Return the repeats of some runs, as the arrays of a checkpoint."""
        if not repeats:
            return None
        figures = [(run, r.evals, len(r.values), r.is_noisy) for run, r in repeats.items()]
        values = np.concatenate([each.values for each in repeats.values()])
        return {"figures": np.array(figures, np.int64), "values": values}

    @classmethod
    def from_saved(cls, saved: dict[str, np.ndarray] | None) -> "dict[int, Repeat]":
        """Return the inverse of `as_saved`."""
        if saved is None:
            return {}
        pieces = np.split(saved["values"], np.cumsum(saved["figures"][:, 2])[:-1])
        return {
            run: cls(evals, values, bool(is_noisy))
            for (run, evals, _, is_noisy), values in zip(
                saved["figures"].tolist(), pieces, strict=True
            )
        }

    def estimate(self, luckiest: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each function's mean, its standard error, and the half-width of its
        confidence interval.

        The `luckiest` call counts towards the deviation alone, which it can only make too large.
        """
        from scipy import stats

        usable = self.values[np.isfinite(self.values).all(axis=1)]
        errors = np.std([luckiest, *usable], axis=0, ddof=1) / np.sqrt(len(usable))
        return usable.mean(axis=0), errors, stats.t.ppf(_CONFIDENCE, len(usable)) * errors


class EarlierCalls(NamedTuple):
    """What a checkpoint holds of a black box's calls.

    Attributes:
        sample: the call by whose values it recognises the functions.
        aux: that of each run's best point, by the run's index.
        repeats: the fresh calls at the best point of each run that has ended.
        memories: the values that each run remembers.
    """

    sample: SuccessfulCall
    aux: dict[int, auxiliary.FlatAux]
    repeats: dict[int, Repeat]
    memories: dict[int, Memory]

    @classmethod
    def in_file(cls, stored: dict[str, Any]) -> "EarlierCalls":
        """Read them from a checkpoint's arrays."""
        calls = stored["calls"]
        run, number = map(int, calls["place"])
        point, values = stored["sample"]["points"][:, 0], stored["sample"]["values"]
        aux = {
            int(index): {name: array[row : row + 1] for name, array in calls["aux"].items()}
            for row, index in enumerate(calls["runs"])
        }
        sample = SuccessfulCall(run, number, point.astype(float), values, calls.get("key"))
        return cls(
            sample,
            aux,
            Repeat.from_saved(calls.get("repeats")),
            Memory.from_saved(calls.get("memories")),
        )


class Calls:
    """The simulator of a batch, and what it knows from an `earlier` checkpoint.

    Attributes:
        simulator: makes the calls.
        aux, repeats, memories: as in `EarlierCalls`.
        seen: for some instances, the evaluations that their linear models are fitted to.
        can_be_saved: false if the job has ended before any call showed the constraints.
    """

    def __init__(
        self, functions: BlackBox, extent: Extent, journal: Journal, earlier: EarlierCalls | None
    ) -> None:
        self._functions, self._extent = functions, extent
        self.simulator = Simulator(functions, journal)
        self.aux = earlier.aux if earlier else {}
        self.repeats = earlier.repeats if earlier else {}
        self.memories = earlier.memories if earlier else {}
        self.seen: dict[int, Evaluations] = {}
        self.can_be_saved = True
        self._earlier = earlier
        self._instances: dict[int, BlackBox] = {}
        self._is_sample_unused = True

    def repeat_the_sample(self) -> None:
        """Repeat the checkpoint's sample call, if there is a checkpoint."""
        if self._earlier:
            sample = self._earlier.sample
            self.simulator.call_again(self.find_functions(sample.run), sample)

    @property
    def sample(self) -> SuccessfulCall:
        """The call by whose values a checkpoint recognises the functions."""
        assert self.simulator.first_success is not None
        return self.simulator.first_success

    def find_functions(self, index: int) -> BlackBox:
        """Return the functions of a run. Those of its instance's other runs are the same object."""
        index = min(index, self._extent.size - 1)
        instance = index // (self._extent.runs or 1)
        if instance not in self._instances:
            self._instances = {instance: self._functions.of_instance(self._extent.data(index))}
        return self._instances[instance]

    def values(self, points: np.ndarray) -> Values:
        """Return the values at the sample's point.

        The first time, they are those of its own call.
        """
        was_unused, self._is_sample_unused = self._is_sample_unused, False
        if was_unused:
            return narrow_values(self.simulator.layouts.split(self.sample.values))
        functions = self.find_functions(self.sample.run)
        return narrow_values(self.simulator.evaluate_at(functions, points, [self.sample.key]))

    def call_again(self, index: int, point: np.ndarray) -> np.ndarray:
        """Return the values at a point of a run, as a row.

        A call that fails is tried a few times.
        """
        for _ in range(_TRIES):
            values = np.vstack(
                self.simulator.evaluate_at(self.find_functions(index), point[:, None])
            )
            if np.isfinite(values).all():
                break
        return values[:, 0]

    def fit_model(
        self, task: Task, index: int, point: np.ndarray, values: Values
    ) -> NearbyModel | None:
        """Fit a linear model near a run's point, to calls that were made anyway, if there
        are any.
        """
        seen = self.seen.get(index // (self._extent.runs or 1))
        box = task.of_instance(self._extent.pick_boxes(index)).problem.box
        return seen.fit(box, point, values) if seen else None

    def as_saved(self) -> dict[str, Any]:
        """Return the arrays for a checkpoint. All processes must call this together."""
        runs, aux = self._gather_aux()
        return {
            "place": np.array([self.sample.run, self.sample.number]),
            "key": self.sample.key,
            "runs": runs,
            "aux": aux,
            "repeats": Repeat.as_saved(self.repeats),
            "memories": Memory.as_saved(_gather(self.memories)),
        }

    def collect_aux(self) -> Any:
        """Return the `aux` of every run's best point, along a leading axis."""
        runs, aux = self._gather_aux()
        flat = auxiliary.spread(aux, runs, self._extent.size)
        return auxiliary.rebuild(flat, self.simulator.example_of_aux)

    def _gather_aux(self) -> tuple[np.ndarray, auxiliary.FlatAux]:
        """Return the runs that have an `aux`, and those."""
        by_run = _gather(self.aux)
        runs = np.array(list(by_run), int)
        return runs, auxiliary.stack(list(by_run.values()), [1] * len(runs))


def _gather(by_run: dict[int, T]) -> dict[int, T]:
    """Return something of every run that has it, each from the process that has the run."""
    shares = cluster.exchange(by_run)
    return {
        index: each
        for process, share in enumerate(shares)
        for index, each in share.items()
        if index % len(shares) == process
    }
