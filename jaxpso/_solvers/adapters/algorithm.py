"""The base class for an algorithm of one's own."""

import dataclasses
import inspect
from typing import TYPE_CHECKING, Any

import jax

from jaxpso._core import checks
from jaxpso._core.part import Part, static
from jaxpso._solvers.adapters.space import PointValues, Space


class Algorithm(Part):
    """An optimiser as three pure methods: `init`, `ask` and `tell`. Subclass it.

    It then runs wherever a built-in algorithm does. A subclass is a frozen dataclass and a pytree,
    so its numeric fields can be swept. A field `size`, declared with `jaxpso.swarm.static`, gives
    the number of rows that `ask` returns; without one that may depend on the space. The default
    budget is 10,000 evaluations for each variable.

    >>> class RandomSearch(jaxpso.Algorithm):
    ...     size: int = jaxpso.swarm.static(100)
    ...
    ...     def init(self, space, key):
    ...         return space
    ...
    ...     def ask(self, space, key):
    ...         shape = self.size, space.variables
    ...         return jax.random.uniform(key, shape, float, space.lower, space.upper), space
    ...
    ...     def tell(self, space, points, values):
    ...         return space
    >>> round(float(jaxpso.minimize(jaxpso.suites.get("g24"), RandomSearch()).fun))
    -5
    """

    if TYPE_CHECKING:
        size: Any = None
    else:
        size = None  # Not a field, so that a subclass's own fields come first.

    def __init_subclass__(cls) -> None:
        # A size sets shapes, so it is compiled in even where it is declared as a plain field.
        default = vars(cls).get("size", dataclasses.MISSING)
        if "size" in inspect.get_annotations(cls) and not isinstance(default, dataclasses.Field):
            cls.size = static(default)
        super().__init_subclass__()

    def __post_init__(self) -> None:
        super().__post_init__()
        if vars(self).get("size") is not None:
            vars(self)["size"] = checks.count("size", self.size)

    def init(self, space: Space, key: jax.Array) -> Any:
        """The state before anything is evaluated: any pytree of arrays, whose shapes then stay.

        Args:
            space: has flat, finite `lower` and `upper`; `integer`; `max_evals`; the numbers of
                `variables`, `objectives`, `inequalities` and `equalities`; and each constraint's
                `inequality_tol` or `equality_tol`.
            key: a JAX key.
        """
        raise NotImplementedError(f"{type(self).__name__} must define init(space, key)")

    def ask(self, state: Any, key: jax.Array) -> tuple[jax.Array, Any]:
        """The next points, of shape (size, variables), and the state. Each call gets a new key."""
        raise NotImplementedError(f"{type(self).__name__} must define ask(state, key)")

    def tell(self, state: Any, points: jax.Array, values: PointValues) -> Any:
        """The state once those points are evaluated.

        Args:
            state: as `ask` returned it.
            points: as they were evaluated: within the bounds, with their integers rounded, and in
                the first generation with any `x0` in place of the first rows.
            values: has a row for each point in `objective`, `violation`, `inequality` and
                `equality`. They are infinite for a point that failed, or is beyond `active`.
                `values.score(handler)` is the `Score` that a handler compares. Under
                `jaxpso.pareto`, `objective` has a column for each objective.
        """
        raise NotImplementedError(f"{type(self).__name__} must define tell(state, points, values)")

    def active(self, state: Any) -> Any:
        """How many leading rows of the last `ask` to evaluate: by default, all.

        The others cost nothing, and never become the result. With none, the run has converged.
        """
        return None

    def report(self, state: Any) -> dict[str, Any]:
        """Figures to keep in `history.report`, by name. It is called after each `tell`."""
        return {}
