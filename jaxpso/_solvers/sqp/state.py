"""The settings of SQP, and its state between two of its steps."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxpso._problem import one_sided
from jaxpso._problem.flat import FlatProblem

_KINKS_TO_EXPECT_MORE = 8  # Tuned.


class Line(NamedTuple):
    """A line search. Its trial is `point + length * step + length**2 * correction`.

    Attributes:
        step: the subproblem's solution.
        correction: the second-order correction; zero until one is needed.
        length: the step length.
        expected_decrease: of the merit function, for a length of one, to first order.
        linearisation_error: each constraint's distance from its tangent at the last rejected trial.
        rejections: how many trials were rejected.
    """

    step: jax.Array
    correction: jax.Array
    length: jax.Array
    expected_decrease: jax.Array
    linearisation_error: jax.Array
    rejections: jax.Array


def make_line(step: jax.Array, expected_decrease: jax.Array, error: jax.Array) -> Line:
    """Return a line search whose first trial is the whole step."""
    return Line(
        step=step,
        correction=jnp.zeros_like(step),
        length=jnp.ones(()),
        expected_decrease=expected_decrease,
        linearisation_error=error,
        rejections=jnp.zeros((), jnp.int32),
    )


class Sqp(NamedTuple):
    """The state. The Hessian and the trust radius are in scaled variables; all else is the user's.

    Attributes:
        trial: the point to evaluate next.
        point, values, jacobian: the current iterate, and the functions there.
        noise: each function's standard deviation; zero unless it has been measured.
        least_margin: the least safety margin of a scaled constraint; zero unless kinks need one.
        last_step: the step that led to `point`; zero if it says nothing of the curvature.
        variable_scale: the length that counts as one, for each variable. It follows their sizes.
        constraint_scale: the factor that gives each one-sided constraint a gradient of about one.
        hessian: the BFGS approximation to the Lagrangian's.
        needs_reset: whether to start the Hessian and the constraints' scales afresh.
        initial_objective, initial_slope: the objective at the last reset, and its steepest slope.
        multipliers: of the one-sided constraints, from the last subproblem.
        penalty_weights: of the one-sided constraints, in the merit function.
        trust_radius: the limit on each scaled variable's step.
        iterations: how many subproblems have been solved.
        idle_iterations: how many in a row decreased the merit by no more than noise or rounding.
        seeks_least_violation: whether to weigh violations as the user's sum of them does.
        kinks: by how many its shortened steps have lately outnumbered its whole ones.
        line: the current line search.
    """

    trial: jax.Array
    point: jax.Array
    values: jax.Array
    jacobian: jax.Array
    noise: jax.Array
    least_margin: jax.Array
    last_step: jax.Array
    variable_scale: jax.Array
    constraint_scale: jax.Array
    hessian: jax.Array
    needs_reset: jax.Array
    initial_objective: jax.Array
    initial_slope: jax.Array
    multipliers: jax.Array
    penalty_weights: jax.Array
    trust_radius: jax.Array
    iterations: jax.Array
    idle_iterations: jax.Array
    seeks_least_violation: jax.Array
    kinks: jax.Array
    line: Line

    @property
    def objective(self) -> jax.Array:
        """The objective at the current iterate."""
        return self.values[0]

    @property
    def gradient(self) -> jax.Array:
        """The objective's gradient there."""
        return self.jacobian[0]


def start(problem: FlatProblem, point: jax.Array, trust_radius: jax.Array | float) -> Sqp:
    """Return the state before `point` has been evaluated."""
    variables, functions = problem.box.size, 1 + sum(problem.counts)
    for_each_variable = jnp.zeros(variables)
    for_each_constraint = jnp.zeros(one_sided.count(problem))
    return Sqp(
        trial=point,
        point=point,
        values=jnp.zeros(functions),
        jacobian=jnp.zeros((functions, variables)),
        noise=jnp.zeros(functions),
        least_margin=jnp.zeros(()),
        last_step=for_each_variable,
        variable_scale=for_each_variable + 1,
        constraint_scale=for_each_constraint + 1,
        hessian=jnp.eye(variables),
        needs_reset=jnp.asarray(True),
        initial_objective=jnp.ones(()),
        initial_slope=jnp.ones(()),
        multipliers=for_each_constraint,
        penalty_weights=for_each_constraint,
        trust_radius=jnp.asarray(trust_radius, float),
        iterations=jnp.zeros((), jnp.int32),
        idle_iterations=jnp.zeros((), jnp.int32),
        seeks_least_violation=jnp.asarray(False),
        kinks=jnp.zeros((), jnp.int32),
        line=make_line(for_each_variable, jnp.zeros(()), for_each_constraint),
    )


def move_to_trial(sqp: Sqp, values: jax.Array) -> Sqp:
    """Return the state with its trial, whose values these are, as the current iterate."""
    return sqp._replace(
        point=sqp.trial,
        values=values,
        last_step=jnp.zeros_like(sqp.last_step),
        idle_iterations=jnp.zeros_like(sqp.idle_iterations),
        line=sqp.line._replace(rejections=jnp.zeros_like(sqp.line.rejections)),
    )


@dataclasses.dataclass(frozen=True)
class SqpSettings:
    """The settings of a descent. All are tuned; `experiments/ablation.py` shows what each is worth.

    Attributes:
        is_alone: whether it is its run's only descent, which nothing but the budget may cut short.
        gives_up: whether to end a descent that cannot catch up with the run's best point.
        null_steps_per_variable: how many a descent may take, to get past kinks.
        probes_ahead: whether a trial's finite differences are evaluated together with it, in case
            it is accepted. That costs evaluations, and saves waiting if there are spare workers.
        starts_near_a_minimum: if so, a gentle slope is no sign of a low curvature. The first
            Hessian is then a multiple of the identity, sized by the first step (Nocedal and Wright,
            6.20), and is not scaled again.
    """

    is_alone: bool = False
    gives_up: bool = True
    null_steps_per_variable: float = 0.5
    probes_ahead: bool = False
    starts_near_a_minimum: bool = False


def is_among_kinks(sqp: Sqp) -> jax.Array:
    """Whether steps have been too long so often that the functions cannot be smooth."""
    return sqp.kinks >= _KINKS_TO_EXPECT_MORE
