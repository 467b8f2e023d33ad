"""`optimality`: the Lagrange multipliers at a result."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._core import checks
from jaxpso._diagnose.functions import trace_and_check
from jaxpso._jax.cache import Cache
from jaxpso._problem.derivatives import explain_callbacks
from jaxpso._problem.flat import FlatProblem
from jaxpso._problem.instance_boxes import Boxes, find_boxes_of_runs
from jaxpso._problem.instances import find_data_of_runs, recall_instances
from jaxpso._problem.points import read_result
from jaxpso._problem.prepare import flatten_problem, shape_like
from jaxpso._problem.problem import Problem
from jaxpso._problem.traced import Traced
from jaxpso._results.result import Result, follow_precision_of_result, make_zero_point
from jaxpso._results.runs import convert_to_numpy, name_codes
from jaxpso._sensitivity.finding import Finding, is_converged, is_stationary
from jaxpso._sensitivity.near import analyse_near, is_matrix_free, remove_margins

_SAMPLES = 2**14
# For each variable, second derivatives hold a few copies of the functions' arrays and of a row of
# the dense matrices. Runs are analysed together as far as they fit in `_MOST_BYTES_AT_ONCE`.
_COPIES_PER_VARIABLE, _BYTES_PER_MATRIX_ENTRY = 4, 100
_MOST_BYTES_AT_ONCE = 3 * 10**8


class Optimality(NamedTuple):
    """The optimality conditions at a result. Multipliers are NaN unless it is `stationary`.

    A multiplier is what its constraint costs: relaxing `g <= 0` to `g <= e`, or moving `h = 0` to
    `h = e`, lowers the optimum by about `multiplier * e`.

    Attributes:
        inequality, equality: the Lagrange multipliers, in the constraints' own structure.
        lower, upper: those of the bounds, shaped like `x`; zero for an integer variable.
        stationary: the run is feasible, and cannot improve nearby: `fun` has a derivative.
        converged: it is moreover on an isolated minimum: `x` has a derivative too.
        status: a code for what was found; `reason` gives it in words.
    """

    inequality: Any
    equality: Any
    lower: Any
    upper: Any
    stationary: Any
    converged: Any
    status: Any

    @property
    def reason(self) -> Any:
        """`"converged"`, or else why `x` has no derivative; an array for several runs.

        It is one of `"not_isolated"`, `"infeasible"`, `"not_finite"`, `"kink"`, `"not_a_minimum"`
        and `"unconverged"`.
        """
        return name_codes(Finding, self.status)


@follow_precision_of_result
def optimality(problem: Problem, result: Result, *, instances: Any = None) -> Optimality:
    """The Lagrange multipliers at a result, and whether it has converged.

    It works under `jit` and `vmap`, and on a result of several runs. The multipliers' own
    derivatives are not computed, and are NaN. `instances` is as for `refine`. Random functions
    count as their means over 16,384 samples.

    >>> problem = jaxpso.Problem(lambda x: x**2, -5, 5, inequality=lambda x: 1 - x)
    >>> result = jaxpso.minimize(problem, max_evals=200)
    >>> round(float(jaxpso.optimality(problem, result).inequality), 6)
    2.0
    """
    checks.instance("result", result, Result, "a jaxpso.Result")
    problem, cases = recall_instances(problem, result, instances)
    problem = shape_like(problem, make_zero_point(result))
    if problem._calling is not None:
        raise TypeError("problem is a black box, and optimality needs exact derivatives")
    functions = trace_and_check(problem, cases)
    flat = flatten_problem(problem, functions)
    is_matrix_free(functions.__call__, flat)  # Raises now if the problem cannot be analysed.
    boxes = find_boxes_of_runs(problem, cases, np.size(result.fun))
    flat = flat.replace(box=boxes.generalise(flat.box)) if boxes else flat
    errors = None
    if problem.random:
        if result.standard_error is None:
            raise ValueError("result is of another problem: this one has random=True")
        functions = functions.averaged(np.zeros(2, np.uint32), _SAMPLES)
        rows = flat.constraints.inequality.flatten(
            result.standard_error.inequality, np.shape(result.fun)
        )
        errors = rows.reshape(np.size(result.fun), flat.counts[0])
    each = (
        read_result(result, flat.box),
        result.fun.reshape(-1),
        result.feasible.reshape(-1),
        functions.convert_data(find_data_of_runs(cases, np.size(result.fun))),
        boxes,
        errors,
    )
    runs = np.shape(result.fun)
    found = Cache(flat, functions, *each).call(_analyse_runs)
    found = jax.tree.map(lambda a: a.reshape((*runs, *a.shape[1:])), found)
    found = found if checks.is_traced(found) else convert_to_numpy(found)
    constraints = flat.constraints.order.restore(found[:2])
    return Optimality(*constraints, *map(flat.box.order.restore, found[2:4]), *found[4:])


@jax.custom_jvp
def _mark_slope_unknown(value: jax.Array, depending_on: jax.Array) -> jax.Array:
    """Return the value, with a derivative of NaN where a silent zero would be wrong."""
    return value


_mark_slope_unknown.defjvp(
    lambda primals, tangents: (primals[0], jnp.nan * tangents[1].astype(primals[0].dtype))
)


def _analyse_runs(problem: FlatProblem, functions: Traced, *runs: Any) -> Optimality:
    variables = problem.box.size
    bytes_per_variable = functions.footprint + _BYTES_PER_MATRIX_ENTRY * variables
    bytes_per_run = _COPIES_PER_VARIABLE * variables * bytes_per_variable
    at_once = min(max(_MOST_BYTES_AT_ONCE // bytes_per_run, 1), len(runs[0]))
    return jax.lax.map(lambda run: _analyse_run(problem, functions, *run), runs, batch_size=at_once)


@explain_callbacks()
def _analyse_run(
    problem: FlatProblem,
    functions: Traced,
    point: Any,
    fun: Any,
    feasible: Any,
    data: Any,
    boxes: Boxes | None,
    errors: Any,
) -> Optimality:
    problem = problem.replace(box=boxes.insert_into(problem.box)) if boxes else problem
    problem, functions, point = jax.lax.stop_gradient((problem, functions.of_instance(data), point))
    problem = problem if errors is None else remove_margins(problem, functions, point, errors)
    kkt = analyse_near(problem, functions, point, feasible)
    box, constraints = problem.box, problem.constraints
    known = _mark_slope_unknown(jnp.where(is_stationary(kkt.status), 1, jnp.nan), fun)
    bounds = jnp.where(box.integer, 0, kkt.bounds)
    return Optimality(
        inequality=constraints.inequality.unflatten(
            known * jnp.maximum(kkt.multipliers.inequality, 0)
        ),
        equality=constraints.equality.unflatten(known * kkt.multipliers.equality),
        lower=box.layout.unflatten(known * jnp.maximum(-bounds, 0)),
        upper=box.layout.unflatten(known * jnp.maximum(bounds, 0)),
        stationary=is_stationary(kkt.status),
        converged=is_converged(kkt.status),
        status=kkt.status,
    )
