"""`Problem`, as the user states it."""

import collections
import copy
import dataclasses
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any, NamedTuple, Never, Self

import numpy as np

from jaxpso._core import checks
from jaxpso._core.key_order import KeyOrder
from jaxpso._core.layout import Layout
from jaxpso._core.part import Part, static
from jaxpso._problem import mistakes, objectives
from jaxpso._problem.bounds import read_bounds, read_integer, refuse_empty_ranges
from jaxpso._problem.tolerances import read_tolerance
from jaxpso._problem.values import Evaluation
from jaxpso._problem.variables.tree import copy_of, find_bounds, use_named_options


class Calling(NamedTuple):
    """How a black box's functions are called: the arguments of `black_box`."""

    vectorized: bool = False
    executor: Executor | None = None
    workers: int | None = None
    timeout: float | None = None
    precondition: Callable[..., Any] | None = None

    @property
    def is_parallel(self) -> bool:
        """Whether the calls are made by workers, and not by the caller's own thread."""
        return any(each is not None for each in (self.executor, self.workers, self.timeout))


class _Mask:
    """The integer mask, hashable so that it can be compiled in."""

    def __init__(self, tree: Any) -> None:
        self.tree = tree
        self.flags = tuple(bool(flag) for flag in Layout.of(tree).flatten(tree))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Mask) and self.flags == other.flags

    def __hash__(self) -> int:
        return hash(self.flags)


class Problem(Part):
    """Minimise `objective(x)` within bounds, subject to inequalities and equalities.

    A problem is a pytree, so its bounds, tolerances and `args` may be traced. Building one calls
    none of its functions.

    >>> problem = jaxpso.Problem(
    ...     lambda x: x[0] ** 2 + (x[1] - 1) ** 2, lower=[-1, -1], upper=[1, 1],
    ...     equality=lambda x: x[1] - x[0] ** 2,
    ... )
    >>> problem.evaluate(np.array([0.5, 0.25])).objective.item()
    0.8125

    Args:
        objective: a function of one point that returns a number, or an `Evaluation`; for
            `jaxpso.pareto`, an array, a list or a dict of numbers. `None` if the points are
            evaluated elsewhere, through `ask` and `tell`.
        lower, upper: the bounds, as arrays, lists of numbers, or any pytree of them; `x` has the
            same structure. A scalar on one side broadcasts. Infinity or `None` is no bound, but a
            pytree's leaf that is `None` on both sides is no variable.
        variables: in place of `lower`, `upper` and `integer`, a pytree of the kinds in
            `jaxpso.variables`; `x` has its structure.
        inequality: `g(x)`, met where `g <= inequality_tol`. It returns a scalar, an array, a
            list, or a dict whose keys name the constraints.
        equality: `h(x)`, likewise, met where `abs(h) <= equality_tol`.
        inequality_tol, equality_tol: the tolerances: a number, or numbers shaped like the values.
            With no `equality_tol`, each run measures its own from the equalities' sizes, and the
            default solver ends on `h = 0`.
        integer: booleans shaped like `x`: which variables take whole values.
        args: a pytree. When given, each function is called as `f(x, args)`.
        random: each function is called as `f(x, key)`, or `f(x, args, key)`, and gives one sample.
            The objective and the constraints are their means. A black box gets a
            `numpy.random.Generator` for a key.
        name, optimum: a label and the best-known objective value, for reports only. For several
            objectives, `optimum` is the best-known front, shaped like a `Front`'s `fun`.
    """

    objective: Callable[..., Any] | None
    lower: Any
    upper: Any
    _: dataclasses.KW_ONLY
    variables: Any = None
    inequality: Callable[..., Any] | None = None
    equality: Callable[..., Any] | None = None
    inequality_tol: Any = 0.0
    equality_tol: Any = None
    args: Any = None
    random: bool = static(False)
    name: str | None = None
    optimum: Any = None
    _mask: _Mask | None = static(None)
    _x_order: KeyOrder = static(KeyOrder())
    _args_order: KeyOrder = static(KeyOrder())
    _calling: Calling | None = static(None)
    _budget: int | None = static(None)  # A benchmark's budget, for `compare` and the command line.
    _success_tol: float | None = static(None)  # How near its protocol's successes are.
    _front_size: int | None = static(None)  # The size of a front, while it is solved for one.

    def __init__(
        self,
        objective: Callable[..., Any] | None,
        lower: Any = dataclasses.MISSING,
        upper: Any = dataclasses.MISSING,
        *,
        variables: Any = None,
        inequality: Callable[..., Any] | None = None,
        equality: Callable[..., Any] | None = None,
        inequality_tol: Any = 0.0,
        equality_tol: Any = None,
        integer: Any = None,
        args: Any = None,
        random: bool = False,
        name: str | None = None,
        optimum: Any = None,
        **unknown: Never,
    ) -> None:
        mistakes.refuse_black_box_options(unknown, "a Problem")
        for keyword in unknown:
            if keyword in ("bounds", "constraints"):
                mistakes.refuse_scipy_style(f"a Problem takes no {keyword}")
            raise TypeError(f"Problem() got an unexpected keyword argument {keyword!r}")
        if variables is not None:
            _refuse_beside_variables(lower=lower, upper=upper, integer=integer)
            lower, upper, mask = find_bounds(variables)
        if any(b is dataclasses.MISSING or mistakes.is_scipy_object(b) for b in (lower, upper)):
            mistakes.refuse_scipy_style(
                "lower and upper are two arguments, not pairs (lower, upper = zip(*bounds))"
            )
        functions = {"objective": objective, "inequality": inequality, "equality": equality}
        for argument, function in functions.items():
            if mistakes.is_scipy_object(function) and not callable(function):
                mistakes.refuse_scipy_style(
                    f"{argument} must be a function, not SciPy's constraint"
                )
            if function is not None and not callable(function):
                raise TypeError(
                    f"{argument} must be one function of x, got {type(function).__name__}"
                    + ("" if argument == "objective" else "; it may return a list or a dict")
                )
        checks.instance("name", name, str | None, "text")
        checks.instance("random", random, bool | np.bool_, "True or False")
        written = (lower, upper) if variables is None else (variables,)
        x_order = next((KeyOrder.of(a) for a in written if KeyOrder.of(a).dicts), KeyOrder())
        if variables is None:
            lower, upper = read_bounds(lower, upper)
            mask = None if integer is None else read_integer(integer, lower, upper)
        if mask is not None:
            refuse_empty_ranges(mask, lower, upper)
        vars(self).update(
            functions,
            lower=x_order.restore(lower),
            upper=x_order.restore(upper),
            variables=variables,
            inequality_tol=read_tolerance("inequality_tol", inequality_tol),
            equality_tol=None
            if equality_tol is None
            else read_tolerance("equality_tol", equality_tol),
            args=args,
            random=bool(random),
            name=name,
            optimum=objectives.read_optimum(optimum),
            _mask=None if mask is None else _Mask(mask),
            _x_order=x_order,
            _args_order=KeyOrder.of(args),
            _calling=None,
            _budget=None,
            _success_tol=None,
            _front_size=None,
        )

    @property
    def integer(self) -> Any:
        """Which variables take whole values, as boolean arrays shaped like `x`, or `None`."""
        return self._mask and self._mask.tree

    @property
    def _is_traced(self) -> bool:
        """Whether JAX traces its functions. Those of a black box are called from Python."""
        return self._calling is None and self.objective is not None

    def _with(self, **fields: Any) -> Self:
        """Return a copy with some fields changed, and nothing checked."""
        problem = copy.copy(self)
        vars(problem).update(fields)
        return problem

    def replace(self, **changes: Any) -> Self:
        """The same problem with some of its arguments changed."""
        public = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        public["integer"] = self.integer
        # A JAX transformation may have sorted their dicts.
        public["args"] = self._args_order.restore(self.args)
        for name in "lower", "upper", "variables":
            public[name] = self._x_order.restore(public[name])
        if changes.get("variables", self.variables) is not None:
            public = {name: public[name] for name in public.keys() - {"lower", "upper", "integer"}}
        problem = type(self)(**public | changes)
        kept = "_calling", "_budget", "_success_tol", "_front_size"
        return problem._with(**{name: getattr(self, name) for name in kept})

    @property
    def _functions(self) -> dict[str, Callable[..., Any]]:
        """The objective, and each function for constraints that was given, by name."""
        if self.objective is None:
            raise ValueError("objective is None: such a problem runs only through ask and tell")
        names = "objective", "inequality", "equality"
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}

    @property
    def _arguments(self) -> tuple[Any, ...]:
        """The arguments that the functions take after `x`, other than a key."""
        return () if self.args is None else (self._args_order.restore(self.args),)

    def evaluate(self, x: Any, key: Any = None) -> Evaluation:
        """Call each function once at `x`. If they are `random`, each gets the same `key`.

        A choice may be given by its name. Neither the bounds nor a precondition are checked.
        """
        if self.random == (key is None):
            raise TypeError(
                f"key must be {'given' if self.random else 'None'}: random is {self.random}"
            )
        x, arguments, outputs = use_named_options(self.variables, x), self._arguments, []
        for name, function in self._functions.items():
            own = self._x_order.restore(copy_of(self.variables, x))
            try:
                # A generator changes as it is used, and a JAX key does not.
                own_key = copy.deepcopy(key) if isinstance(key, np.random.Generator) else key
                outputs.append(function(own, *arguments, *[own_key] * self.random))
            except TypeError as error:
                if "argument" in str(error):
                    mistakes.check_signature(name, function, self.args is not None, self.random)
                if self.random and self.args is not None:
                    mistakes.add_order_of_arguments(error)
                raise
        return self._evaluation_of(outputs)

    def _evaluation_of(self, outputs: list[Any]) -> Evaluation:
        """Return the outputs of its `_functions`, checked and joined into one `Evaluation`."""
        returned = dict(zip(self._functions, outputs, strict=True))
        found = returned.pop("objective")
        if found is None:
            raise ValueError(
                f"objective must give {'numbers' if self._front_size else 'one number'}, but"
                " returned None: add `return`, or for a call that has failed return NaN"
            )
        values = dict(vars(found)) if isinstance(found, Evaluation) else {"objective": found}
        for kind, tree in returned.items():
            if values.get(kind) is not None:
                raise ValueError(f"{kind} is given twice: as a function, and by the objective")
            if tree is None:
                raise TypeError(f"{kind} returned None; it must return numbers")
        if self._front_size and isinstance(values["objective"], dict):
            # JAX would sort a plain dict, and the objectives are to keep the user's order.
            values["objective"] = collections.OrderedDict(values["objective"])
        return Evaluation(**values | returned)

    def __repr__(self) -> str:
        label = "" if self.name is None else f"{self.name!r}, "
        return f"Problem({label}{Layout.of(self.lower).size} variables)"


def _refuse_beside_variables(**others: Any) -> None:
    for name, value in others.items():
        if value is not dataclasses.MISSING and value is not None:
            raise TypeError(
                f"give variables or {name}, not both: each kind of variable has its own bounds, as"
                " in Real(lower, upper) and Integer(lower, upper)"
            )
