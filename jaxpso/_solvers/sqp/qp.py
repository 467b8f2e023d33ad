"""An elastic quadratic program, which always has a solution.

Near the end of a descent, the constraints that were active in the last program are nearly always
the right ones, and one factorisation proves it. After a few such guesses have failed, Mehrotra's
interior-point method starts cold (Nocedal and Wright, algorithm 16.4).

Both solve a system `(H + A' D A) d = r`, and differ only in the diagonal `D` and in `r`. So the
runs of a batch share every factorisation, whichever method each is at.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve

from jaxpso._core.accuracy import Accuracy
from jaxpso._core.batching import is_alone, max_over_batch, select

# Mehrotra's: the share of the way to the boundary that a step may go, and the centring exponent.
_FRACTION_TO_BOUNDARY, _CENTRING_EXPONENT = 0.995, 3

# The rest are tuned.
_ACTIVE_SET_GUESSES, _MOST_INTERIOR_ITERATIONS = 4, 40
_ELASTIC_PENALTY_IN_FLOAT64, _ELASTIC_PENALTY_IN_FLOAT32 = 1e6, 1e3
_PENALTY_FACTOR_ON_BOUNDS = 100.0
# A guess is sound if iterative refinement changes its step by less than this share.
_MOST_REFINEMENT = 1e-3
_LEAST_GAP_IN_EPSILONS = 0.05
# A duality gap above this size, after this many iterations, suggests an infeasible program.
_SLOW_GAP, _ITERATIONS_TO_JUDGE_GAP = 1e-2, 3


class QuadraticProgram(NamedTuple):
    """Minimise `g d + d H d / 2 + penalty * sum(max(rows d + offsets, 0))`, `lower <= d <= upper`.

    Opposing constraints have no bounded multipliers. So, as in stabilised SQP, a constraint is
    relaxed by `compliance * (multiplier - expected_multiplier)`.
    """

    hessian: jax.Array
    gradient: jax.Array
    rows: jax.Array
    offsets: jax.Array
    lower: jax.Array
    upper: jax.Array
    expected_multipliers: Any = 0.0
    compliance: Any = 0.0


class QpSolution(NamedTuple):
    """The step, and the multipliers of the general constraints and of the bounds."""

    step: jax.Array
    multipliers: jax.Array
    upper_multipliers: jax.Array
    lower_multipliers: jax.Array


class QpIterate(NamedTuple):
    """How far the solution has come. The constraints are the rows, the upper and the lower bounds.

    Attributes:
        step: the variables `d`.
        primal: two rows: each constraint's slack, and its elastic violation.
        dual: their multipliers, which add up to the constraint's elastic penalty.
        guess: the multipliers of the constraints that are thought active, and zero for the others.
        iterations: those so far. It is zero again once the program is solved.
    """

    step: jax.Array
    primal: jax.Array
    dual: jax.Array
    guess: jax.Array
    iterations: jax.Array

    @property
    def is_solved(self) -> jax.Array:
        """Whether no program is under way."""
        return self.iterations == 0


def initial_iterate(variables: int, rows: int) -> QpIterate:
    """Return the iterate before the first program, which guesses that no constraint is active."""
    pairs = jnp.zeros((2, rows + 2 * variables))
    return QpIterate(jnp.zeros(variables), pairs, pairs, pairs[0], jnp.zeros((), jnp.int32))


def elastic_penalty() -> float:
    """Return what a unit of scaled violation costs: far above any sound multiplier, yet
    representable.
    """
    in_float64 = jnp.result_type(float) == jnp.float64
    return _ELASTIC_PENALTY_IN_FLOAT64 if in_float64 else _ELASTIC_PENALTY_IN_FLOAT32


def solve(program: QuadraticProgram) -> QpSolution:
    """Return the solution by the interior-point method, which spreads multipliers over
    redundant rows.
    """
    program = _with_bounds_as_constraints(program)
    rows, variables = program.rows.shape
    first = _cold_start(program, initial_iterate(variables, rows))
    first = first._replace(iterations=jnp.int32(_ACTIVE_SET_GUESSES))
    last = jax.lax.while_loop(lambda at: ~at.is_solved, lambda at: _iterate(program, at), first)
    return _solution(program, last)


def resume(
    program: QuadraticProgram, last: QpIterate, is_wanted: jax.Array, lock_step: bool
) -> tuple[QpSolution, QpIterate]:
    """Solve a program, starting from the active set of the one before.

    Args:
        program: what to solve.
        last: the iterate that solved the program before, or an unfinished one of this program.
        is_wanted: whether to solve it at all. Other runs of a batch may want theirs.
        lock_step: whether a batch makes just one iteration. The iterate says if that was enough.
    """
    program = _with_bounds_as_constraints(program)

    def once(state: tuple[QpIterate, jax.Array, Any]) -> tuple[QpIterate, jax.Array, Any]:
        iterate, is_unsolved, count = state
        iterate = select(is_unsolved, _iterate(program, iterate), iterate)
        return iterate, is_unsolved & ~iterate.is_solved, count + 1

    def goes_on(state: tuple[QpIterate, jax.Array, Any]) -> jax.Array:
        _, is_unsolved, count = state
        if lock_step:
            return jnp.where(is_alone(is_wanted), max_over_batch(is_unsolved), count < 1)
        return max_over_batch(is_unsolved)

    first = select(last.is_solved, _cold_start(program, last), last)
    last = jax.lax.while_loop(goes_on, once, (first, is_wanted, jnp.zeros((), jnp.int32)))[0]
    return _solution(program, last), last


def resume_in(
    columns: np.ndarray,
    program: QuadraticProgram,
    last: QpIterate,
    is_wanted: jax.Array,
    lock_step: bool,
) -> tuple[QpSolution, QpIterate]:
    """`resume` in the variables `columns` only, as `last` is. The others' steps are zero."""
    zeros = jnp.zeros_like(program.gradient)
    if len(columns) == len(zeros):
        return resume(program, last, is_wanted, lock_step)
    if not len(columns):
        return QpSolution(zeros, jnp.zeros_like(program.offsets), zeros, zeros), last
    smaller = program._replace(
        hessian=program.hessian[columns][:, columns],
        gradient=program.gradient[columns],
        rows=program.rows[:, columns],
        lower=program.lower[columns],
        upper=program.upper[columns],
    )
    (step, multipliers, *of_bounds), last = resume(smaller, last, is_wanted, lock_step)
    step, of_upper, of_lower = (zeros.at[columns].set(each) for each in (step, *of_bounds))
    return QpSolution(step, multipliers, of_upper, of_lower), last


def _with_bounds_as_constraints(program: QuadraticProgram) -> QuadraticProgram:
    """Return the program with the bounds appended to every per-constraint array, except
    for `rows`.
    """
    # A constraint that no step can reach keeps its meaning when it is brought closer, and then no
    # longer spoils the cold start.
    reach = 1 + 2 * jnp.abs(program.rows) @ jnp.maximum(program.upper, -program.lower)
    offsets = jnp.clip(program.offsets, -reach, reach)

    def with_zeros(by_row: Any) -> jax.Array:
        return jnp.pad(jnp.broadcast_to(by_row, reach.shape), (0, 2 * len(program.gradient)))

    return program._replace(
        offsets=jnp.concatenate([offsets, -program.upper, program.lower]),
        expected_multipliers=jnp.minimum(
            with_zeros(program.expected_multipliers), elastic_penalty()
        ),
        compliance=with_zeros(program.compliance),
    )


def _cold_start(program: QuadraticProgram, last: QpIterate, multiplier: float = 1) -> QpIterate:
    """Return an interior point at a step of zero, with every multiplier alike.

    The guess is kept.
    """
    is_general = np.arange(len(program.offsets)) < len(program.rows)
    penalties = elastic_penalty() * jnp.where(is_general, 1.0, _PENALTY_FACTOR_ON_BOUNDS)
    dual = jnp.stack([jnp.full_like(penalties, multiplier), penalties - multiplier])
    primal = jnp.stack([jnp.maximum(-program.offsets, 1), multiplier / dual[1]])
    return last._replace(step=jnp.zeros_like(last.step), primal=primal, dual=dual)


def _solution(program: QuadraticProgram, iterate: QpIterate) -> QpSolution:
    step = jnp.clip(iterate.step, program.lower, program.upper)
    return QpSolution(step, *_by_kind(program, iterate.dual[0]))


def _by_kind(program: QuadraticProgram, by_constraint: jax.Array) -> list[jax.Array]:
    """Give the entries of the general constraints, of the upper bounds, and of the lower bounds."""
    rows, variables = program.rows.shape
    return jnp.split(by_constraint, [rows, rows + variables])


def _change_in_constraints(program: QuadraticProgram, step: jax.Array) -> jax.Array:
    return jnp.concatenate([program.rows @ step, step, -step])


def _residuals(program: QuadraticProgram, step: jax.Array, multipliers: jax.Array) -> jax.Array:
    """Return how far each constraint is violated, after its compliance; negative where it
    has slack.
    """
    relaxation = program.compliance * (multipliers - program.expected_multipliers)
    return _change_in_constraints(program, step) + program.offsets - relaxation


class _QpNewtonStep(NamedTuple):
    """One solve with the factorised system.

    Attributes:
        step, multipliers, primal, dual: where it ends.
        direction: its full change of the step.
        gap: the mean product of `primal` and `dual` there.
        target_products: the products at which a corrector after it aims.
    """

    step: jax.Array
    multipliers: jax.Array
    primal: jax.Array
    dual: jax.Array
    direction: jax.Array
    gap: jax.Array
    target_products: jax.Array


def _iterate(program: QuadraticProgram, at: QpIterate) -> QpIterate:
    """Return one iteration of whichever method is due."""
    is_guessing = at.iterations < _ACTIVE_SET_GUESSES
    found = _solve_twice(program, at, is_guessing)
    following, is_solved = select(
        is_guessing, _after_guess(program, at, found), _after_interior_step(program, at, found)
    )
    is_solved |= at.iterations + 1 >= _ACTIVE_SET_GUESSES + _MOST_INTERIOR_ITERATIONS
    return following._replace(iterations=jnp.where(is_solved, 0, at.iterations + 1))


def _solve_twice(program: QuadraticProgram, at: QpIterate, is_guessing: jax.Array) -> _QpNewtonStep:
    """Factorise once, and solve twice.

    For a guess, the solves are two steps of the method of multipliers on the active constraints.
    For the interior-point method they are Mehrotra's predictor and corrector, with the slacks, the
    violations and their multipliers eliminated.
    """
    hessian, rows, primal, dual = program.hessian, program.rows, at.primal, at.dual
    # Active constraints get a weight so large that half of the Hessian's digits survive beside it.
    if_active = Accuracy.half_of_the_digits / jnp.diagonal(hessian).max()
    if_guessing = jnp.where(at.guess > 0, if_active, jnp.inf)
    if_interior = primal[0] / dual[0] + primal[1] / dual[1]
    weights = 1 / (jnp.where(is_guessing, if_guessing, if_interior) + program.compliance)
    of_rows, of_upper, of_lower = _by_kind(program, weights)
    matrix = hessian + (rows.T * of_rows) @ rows + jnp.diag(of_upper + of_lower)
    factor = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    gap = (primal * dual).mean()

    def newton(last: _QpNewtonStep) -> _QpNewtonStep:
        # A guess refines its last solve. A corrector starts where its predictor did.
        step = jnp.where(is_guessing, last.step, at.step)
        multipliers = jnp.where(is_guessing, last.multipliers, dual[0])
        target = last.target_products / dual
        residuals = _residuals(program, step, multipliers)
        residuals += jnp.where(is_guessing, 0, target[0] - target[1])

        of_rows, of_upper, of_lower = _by_kind(program, multipliers + weights * residuals)
        slope = hessian @ step + program.gradient + of_rows @ rows + (of_upper - of_lower)
        direction = -cho_solve((factor, True), slope)
        multiplier_change = weights * (_change_in_constraints(program, direction) + residuals)
        dual_change = multiplier_change * np.array([[1], [-1]])
        primal_change = target - primal - primal / dual * dual_change

        fastest_fall = jnp.maximum(-primal_change / primal, -dual_change / dual).max()
        length = _FRACTION_TO_BOUNDARY / jnp.maximum(fastest_fall, _FRACTION_TO_BOUNDARY)
        length = jnp.where(is_guessing, 1, length)
        new_primal, new_dual = primal + length * primal_change, dual + length * dual_change
        new_gap = (new_primal * new_dual).mean()
        centring = (new_gap / gap) ** _CENTRING_EXPONENT
        return _QpNewtonStep(
            step=step + length * direction,
            multipliers=multipliers + length * multiplier_change,
            primal=new_primal,
            dual=new_dual,
            direction=direction,
            gap=new_gap,
            target_products=centring * gap - primal_change * dual_change,
        )

    start = _QpNewtonStep(at.step, at.guess, primal, dual, at.step, gap, jnp.zeros_like(primal))
    return newton(newton(start))


def _after_guess(
    program: QuadraticProgram, at: QpIterate, found: _QpNewtonStep
) -> tuple[QpIterate, jax.Array]:
    """Return the iterate after a guess at the active set, and whether the guess was right."""
    is_active, multipliers, epsilon = at.guess > 0, found.multipliers, Accuracy.epsilon
    residuals = _residuals(program, found.step, multipliers)
    length = abs(found.step).max()
    allowed = program.compliance + Accuracy.qp_feasibility * length + epsilon
    is_met = (residuals <= allowed) & (~is_active | (residuals >= -allowed))
    has_sound_multiplier = (multipliers >= 0) & (multipliers < elastic_penalty() / 2)
    is_accurate = abs(found.direction).max() <= _MOST_REFINEMENT * length + epsilon
    is_right = (is_met & has_sound_multiplier).all() & is_accurate

    # The next guess drops the constraints with negative multipliers, and adds the violated ones.
    # The multipliers of a wrong guess may be huge, so they are capped.
    kept = jnp.where(multipliers > 0, multipliers, 0)
    kept = jnp.where(is_right, kept, jnp.minimum(kept, jnp.maximum(at.guess, 1)))
    guess = jnp.where(is_active, kept, epsilon * (residuals > allowed))
    solved = at._replace(step=found.step, dual=at.dual.at[0].set(multipliers))
    return select(is_right, solved, at)._replace(guess=guess), is_right


def _after_interior_step(
    program: QuadraticProgram, at: QpIterate, found: _QpNewtonStep
) -> tuple[QpIterate, jax.Array]:
    """Give the iterate after a step of the interior-point method, and whether that is the last."""
    is_finite = jnp.isfinite(found.gap + found.step.sum())
    least_gap = Accuracy.half_of_the_digits * (found.step @ program.hessian @ found.step)
    least_gap += _LEAST_GAP_IN_EPSILONS * Accuracy.epsilon
    is_last = ~(is_finite & (found.gap > least_gap))
    moved = at._replace(step=found.step, primal=found.primal, dual=found.dual)
    moved = select(is_finite, moved, at)

    # Where no step meets all the constraints, the multipliers would take dozens of iterations to
    # reach the elastic penalty. So they start again from near it.
    is_time_to_judge = at.iterations == _ACTIVE_SET_GUESSES + _ITERATIONS_TO_JUDGE_GAP
    seems_infeasible = is_time_to_judge & (found.gap > _SLOW_GAP) & ~is_last
    restarted = _cold_start(program, at, elastic_penalty() / 2)._replace(step=moved.step)
    moved = select(seems_infeasible, restarted, moved)

    slacks, multipliers = moved.primal[0], moved.dual[0]
    return moved._replace(guess=jnp.where(multipliers > slacks, multipliers, 0)), is_last
