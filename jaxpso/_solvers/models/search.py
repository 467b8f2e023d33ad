"""The trust-region method as a search: its archive of calls, and its two requests."""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._core import draws, machine
from jaxpso._core.accuracy import Accuracy
from jaxpso._core.layout import choose_array_module
from jaxpso._core.part import static
from jaxpso._engine.requests import Best, Computation, Loop, Mode, ValuesRequest
from jaxpso._engine.search import Earlier, Facts, Search
from jaxpso._problem.flat import FlatProblem
from jaxpso._problem.values import Values
from jaxpso._solvers.models import trust_region
from jaxpso._solvers.models.state import NO_ROW, Known, Region
from jaxpso._solvers.models.subproblem import OneSided

MOST_AT_ONCE = 64
# The archive's capacity. The search ends once it is full.
_ROWS = 512
# In the unit box, a point this near to a bound lies on it.
_ON_A_BOUND = 4 * np.finfo(float).eps
# An equality is met within this share of its terms, or so many of their roundings. It is looser
# than SQP's, since each further digit costs calls.
_SHARE_OF_TERMS, _ROUNDINGS_OF_TERMS = 1e-7, 32


class ModelStage(enum.IntEnum):
    """How far the search has come. Once it has ended, another may take over."""

    SEARCHING = 0
    ENDED = 1
    HANDED_OVER = 2


class ModelState(NamedTuple):
    """The state of the search.

    Attributes:
        stage: a `ModelStage`.
        key: the source of its random numbers.
        positions, values: in rows: every point so far, and then those that it has asked for.
        size, asked: how many points have been evaluated, and how many are waiting for values.
        window, bounds: the corners, as positions, of its unit box and of the problem's box.
        region: the state of the current descent.
    """

    stage: Any
    key: Any
    positions: Any
    values: Any
    size: Any
    asked: Any
    window: Any
    bounds: Any
    region: Region


class ModelSearch(Search[ModelState]):
    """Descents on models, one after another.

    Attributes:
        max_evals: the run's budget.
        at_once: how many points it asks for at a time.
        size: the most points in a request, which the first may need for `x0`.
        restarts: whether another descent follows the first.
    """

    max_evals: int
    at_once: int = static()
    size: int = static()
    restarts: bool = static(True)

    @property
    def facts(self) -> Facts:
        return Facts(
            self.size,
            has_local_solver=True,
            treats_precondition_as_constraints=True,
            handles_early_failures=True,
        )

    def start(self, problem: FlatProblem, key: jax.Array) -> ModelState:
        box, functions, given = problem.box, 1 + sum(problem.counts), problem.starting_points
        positions = jnp.zeros((_ROWS, box.size))
        if given:
            positions = positions.at[:given].set(box.positions(problem.x0).T[:_ROWS])
        return ModelState(
            stage=jnp.int32(ModelStage.SEARCHING),
            key=draws.from_jax_key(key),
            positions=positions,
            values=jnp.full((_ROWS, functions), jnp.nan, float),
            size=jnp.int32(0),
            asked=jnp.int32(given),
            window=jnp.hstack(box.search_bounds()).T,
            bounds=box.positions(jnp.column_stack([box.lower, box.upper])).T,
            region=jax.tree.map(_as_stored, Region.at_start(functions, bool(given))),
        )

    def loops(self, problem: FlatProblem, mode: Mode) -> list[Loop[ModelState]]:
        def wants_a_plan(archive: ModelState) -> jax.Array:
            return (archive.stage == ModelStage.SEARCHING.value) & (archive.asked == 0)

        def plan(problem: FlatProblem, archive: ModelState, best: Best) -> ModelState:
            with machine.on_one_thread():
                return self._plan(problem, archive, best)

        calls: ValuesRequest[ModelState] = ValuesRequest(
            size=self.size,
            points=self._find_points,
            tell=self._tell,
            is_wanted=lambda archive: archive.asked > 0,
            count=lambda archive: archive.asked,
            move=self._move,
            equality_tol=_find_equality_tol,
        )
        return [Loop([calls, Computation(wants_a_plan, plan, is_in_numpy=True)])]

    def resume(
        self, problem: FlatProblem, earlier: Earlier, fresh: ModelState, mode: Mode
    ) -> ModelState:
        archive: ModelState = earlier.state
        most = jnp.where(archive.size > 0, self.at_once, archive.asked)
        return archive._replace(asked=jnp.minimum(archive.asked, most))

    def _find_rows(self, archive: ModelState) -> jax.Array:
        """Return the archive's rows for the points of the present request."""
        return archive.size + jnp.arange(self.size, dtype=jnp.int32)

    def _find_points(self, problem: FlatProblem, archive: ModelState) -> jax.Array:
        positions, given = (
            archive.positions.at[self._find_rows(archive)].get(mode="clip").T,
            problem.starting_points,
        )
        asked = problem.box.points(positions)
        if not given:
            return asked
        # A starting point is evaluated as it was given, not as the search's scale rounds it.
        is_given = jnp.isclose(positions[:, :given], problem.box.positions(problem.x0)) & (
            archive.size == 0
        )
        return asked.at[:, :given].set(jnp.where(is_given, problem.x0, asked[:, :given]))

    def _move(
        self, problem: FlatProblem, archive: ModelState, points: jax.Array, is_moved: jax.Array
    ) -> ModelState:
        rows, positions = self._find_rows(archive), problem.box.positions(points).T
        return archive._replace(positions=archive.positions.at[rows].set(positions, mode="drop"))

    def _tell(
        self, problem: FlatProblem, archive: ModelState, values: Values, best: Best
    ) -> ModelState:
        return archive._replace(
            values=archive.values.at[self._find_rows(archive)].set(
                jnp.vstack(values).T, mode="drop"
            ),
            size=jnp.minimum(archive.size + archive.asked, _ROWS),
            asked=jnp.zeros_like(archive.asked),
        )

    def _plan(self, problem: FlatProblem, archive: ModelState, best: Best) -> ModelState:
        """Choose the next points, or end the search. The state is in NumPy."""
        size, ended = int(archive.size), archive._replace(stage=np.int32(ModelStage.ENDED))
        count = max(min(self.at_once, self.max_evals - int(best.evals)), 1)
        if size + count > _ROWS:
            return ended

        corner, far_corner = archive.window.astype(float)
        is_free = far_corner > corner
        if not is_free.any():  # One instance's bounds may leave a single point.
            stage = ModelStage.HANDED_OVER if size else ModelStage.SEARCHING
            only = np.tile(archive.window[0], (_ROWS, 1))
            fixed = archive._replace(
                stage=np.int32(stage), positions=only, asked=np.int32(not size)
            )
            return fixed
        origin, widths = corner[is_free], (far_corner - corner)[is_free]

        def in_the_unit_box(positions: np.ndarray) -> np.ndarray:
            return (positions[..., is_free] - origin) / widths

        def sizes(point: np.ndarray) -> np.ndarray:
            return np.maximum(abs(origin + widths * point), np.minimum(widths, 1)) / widths

        if problem.measures_equalities:
            own = _find_equality_tol(problem, archive)
            problem = problem.set_equality_tol(
                np.where(np.isnan(own), problem.tolerances.equality, own)
            )
        tolerances = map(np.broadcast_to, jax.device_get(problem.tolerances), problem.counts)
        known = Known(
            points=in_the_unit_box(archive.positions[:size]),
            values=archive.values[:size].astype(float),
            lower=in_the_unit_box(archive.bounds[0]),
            upper=in_the_unit_box(archive.bounds[1]),
            constraints=OneSided.of(*tolerances),
            epsilon=float(np.finfo(archive.positions.dtype).eps),
            sizes=sizes,
            has_x0=problem.x0 is not None,
        )
        random = np.random.default_rng([*archive.key.tolist(), size])
        region = jax.tree.map(lambda a: a.astype(float) if a.ndim else a.item(), archive.region)
        with np.errstate(all="ignore"):
            points, region = trust_region.plan(known, region, count, random)
            region = jax.tree.map(_store_like, region, archive.region)
        if region.ended and not self.restarts:
            return ended

        asked = np.tile(corner, (count, 1))
        asked[:, is_free] = origin + widths * points
        # A step to a bound ends on it, whatever the rounding.
        for bound, in_unit_box in zip(archive.bounds, (known.lower, known.upper), strict=True):
            is_on_it = abs(points - in_unit_box) <= _ON_A_BOUND
            asked[:, is_free] = np.where(is_on_it, bound[is_free], asked[:, is_free])
        positions = archive.positions.copy()
        positions[size : size + count] = np.clip(asked, *archive.bounds)
        planned = archive._replace(positions=positions, asked=np.int32(count), region=region)
        return planned


def _find_equality_tol(problem: FlatProblem, archive: ModelState) -> Any:
    """Return the tolerances at the centre, for equalities that have none; NaN before any
    model is fitted.

    Each is a share of the equality's terms: its slope, times the size of the variables.
    """
    xp, region = choose_array_module(archive), archive.region
    widths = archive.window[1] - archive.window[0]
    is_free = widths > 0
    sizes = abs(archive.positions[region.centre]) / xp.where(is_free, widths, 1) * is_free
    size = xp.minimum(sizes.sum() / xp.maximum(is_free.sum(), 1), 1)
    slopes = region.scales[1 + problem.counts[0] :] / region.radius
    # A trust region that is larger than the variables may show a far steeper slope than theirs.
    terms = slopes * size * xp.minimum(size / region.radius, 1)
    share = max(_SHARE_OF_TERMS, _ROUNDINGS_OF_TERMS * Accuracy.epsilon)
    tolerance = xp.maximum(share * terms + Accuracy.epsilon * slopes, problem.least_equality_tol)
    return xp.where(region.centre == NO_ROW, np.nan, tolerance)


def _as_stored(value: Any) -> jax.Array:
    return jnp.asarray(value, jnp.int32 if isinstance(value, int) else float)


def _store_like(value: Any, stored: np.ndarray) -> np.ndarray:
    """Return a value in the state's own type. A scale must neither vanish nor overflow there."""
    if stored.ndim:
        limits = np.finfo(stored.dtype)
        value = np.clip(value, limits.tiny, limits.max)
    return np.asarray(value, stored.dtype)
