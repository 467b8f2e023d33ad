"""An elastic quadratic programme, which always has a solution.

Near the end of a descent the rows that were active in its last programme are nearly always right,
and one factorisation proves it. When a few such guesses fail, Mehrotra's interior-point method
starts cold. Both solve the same system, with another stiffness for each row, so that the runs of a
batch share every iteration, whichever each is at.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve

from jaxpso._base.batching import batch_max, is_alone, select

_GUESSES, _MOST_ITERATIONS = 4, 40
_TO_BOUNDARY = 0.995


class Programme(NamedTuple):
    """Minimise `g d + d B d / 2 + price * sum(max(rows d + offsets, 0))` for `d` within limits.

    The limits are rows too, a hundred times as dear.

    Attributes:
        expected, give: rows that pinch have no largest multipliers. So a row may give this much
            for each unit by which its multiplier leaves the expected one.
    """

    hessian: jax.Array
    gradient: jax.Array
    rows: jax.Array
    offsets: jax.Array
    lower: jax.Array
    upper: jax.Array
    expected: Any = 0.0
    give: Any = 0.0


class Solution(NamedTuple):
    """The step, and the multipliers of the general rows and of the upper and lower limits."""

    step: jax.Array
    multipliers: jax.Array
    at_upper: jax.Array
    at_lower: jax.Array


class Iterate(NamedTuple):
    """How far a programme has come.

    Attributes:
        primal, dual: each row's slack and excess, and their multipliers, which add up to its price.
        guess: the multipliers of the rows that are thought active, and zero for the others.
        iterations: those so far. It is zero again once the programme is solved.
    """

    step: jax.Array
    primal: jax.Array
    dual: jax.Array
    guess: jax.Array
    iterations: jax.Array


def no_iterate(variables: int, rows: int) -> Iterate:
    """That before a first programme."""
    pairs, none = jnp.zeros((2, rows + 2 * variables)), jnp.zeros((), jnp.int32)
    return Iterate(jnp.zeros(variables), pairs, pairs, pairs[0], none)


def elastic_price() -> float:
    """What a unit of scaled violation costs: far above any sound multiplier, yet representable."""
    return 1e6 if jnp.result_type(float) == jnp.float64 else 1e3


def solve_qp(programme: Programme) -> Solution:
    """The solution by the interior-point method, in which redundant rows share their load."""
    whole = _with_limits(programme)
    first = _cold(whole, no_iterate(*whole.rows.shape[::-1]))._replace(
        iterations=jnp.int32(_GUESSES)
    )
    last = jax.lax.while_loop(lambda at: at.iterations > 0, lambda at: _iterate(whole, at), first)
    return _solution(whole, last)


def go_on(
    programme: Programme, last: Iterate, wanted: jax.Array, in_ticks: bool
) -> tuple[Solution, Iterate]:
    """Go on from the `last` iterate, of this programme or of the one before, if that is `wanted`.

    `in_ticks`, a batch makes just one iteration, and the iterate tells whether that solved it.
    """
    whole = _with_limits(programme)

    def once(state: tuple[Iterate, jax.Array, Any]) -> tuple[Iterate, jax.Array, Any]:
        at, going, done = state
        at = select(going, _iterate(whole, at), at)
        return at, going & (at.iterations > 0), done + 1

    def goes_on(state: tuple[Iterate, jax.Array, Any]) -> jax.Array:
        unsolved = batch_max(state[1])
        return jnp.where(is_alone(wanted), unsolved, state[2] < 1) if in_ticks else unsolved

    first = select(last.iterations == 0, _cold(whole, last), last)
    last = jax.lax.while_loop(goes_on, once, (first, wanted, jnp.zeros((), jnp.int32)))[0]
    return _solution(whole, last), last


def _with_limits(programme: Programme) -> Programme:
    """The programme with an offset, an expected multiplier and a give for each limit too."""
    _, gradient, rows, offsets, lower, upper, *pull = programme
    # A row out of reach keeps its meaning when brought closer, and no longer spoils the start.
    reach = 1 + 2 * jnp.abs(rows) @ jnp.maximum(upper, -lower)
    offsets = jnp.concatenate([jnp.clip(offsets, -reach, reach), -upper, lower])
    expected, give = (
        jnp.pad(jnp.broadcast_to(a, reach.shape), (0, 2 * len(gradient))) for a in pull
    )
    return programme._replace(
        offsets=offsets, expected=jnp.minimum(expected, elastic_price()), give=give
    )


def _prices(programme: Programme) -> jax.Array:
    general = np.arange(len(programme.offsets)) < len(programme.rows)
    return elastic_price() * jnp.where(general, 1.0, 100.0)


def _cold(programme: Programme, last: Iterate, multiplier: float = 1) -> Iterate:
    price = _prices(programme)
    dual = jnp.stack([jnp.full_like(price, multiplier), price - multiplier])
    primal = jnp.stack([jnp.maximum(-programme.offsets, 1), multiplier / dual[1]])
    return last._replace(step=jnp.zeros_like(last.step), primal=primal, dual=dual)


def _solution(programme: Programme, at: Iterate) -> Solution:
    step, count = jnp.clip(at.step, programme.lower, programme.upper), len(programme.rows)
    return Solution(step, *jnp.split(at.dual[0], [count, count + len(step)]))


def _iterate(programme: Programme, at: Iterate) -> Iterate:
    """One factorisation, and two solves with it: a predictor and a corrector, or a refinement.

    Eliminating the slacks, the excesses and their multipliers leaves a positive definite system.
    """
    hessian, gradient, rows, offsets, _, _, expected, give = programme
    size, count, eps = len(gradient), len(rows), float(jnp.finfo(gradient.dtype).eps)
    guesses, active, (primal, dual) = at.iterations < _GUESSES, at.guess > 0, at[1:3]

    def forward(step: jax.Array) -> jax.Array:
        return jnp.concatenate([rows @ step, step, -step])

    def backward(weights: jax.Array, sign: int = -1) -> tuple[jax.Array, jax.Array]:
        general, above, below = jnp.split(weights, [count, count + size])
        return general, above + sign * below

    def beyond(step: jax.Array, multipliers: jax.Array) -> jax.Array:
        return forward(step) + offsets - give * (multipliers - expected)

    # Active rows are held by springs, so stiff that half of the Hessian's digits survive.
    spring = jnp.where(active, eps**0.5 / jnp.diagonal(hessian).max(), jnp.inf)
    stiffness = 1 / (jnp.where(guesses, spring, primal[0] / dual[0] + primal[1] / dual[1]) + give)
    general, diagonal = backward(stiffness, sign=1)
    matrix = hessian + (rows.T * general) @ rows + jnp.diag(diagonal)
    factor = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    gap = (primal * dual).mean()

    def newton(last: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        """The direction towards the products `aim`, and the aim of the corrector after it."""
        aim, step, multipliers = last[0] / dual, *select(guesses, last[1:3], (at.step, dual[0]))
        residual = beyond(step, multipliers) + jnp.where(guesses, 0, aim[0] - aim[1])
        general, limits = backward(multipliers + stiffness * residual)
        move = -cho_solve((factor, True), hessian @ step + gradient + general @ rows + limits)
        dual_move = stiffness * (forward(move) + residual) * np.array([[1], [-1]])
        primal_move = aim - primal - primal / dual * dual_move
        steepest = jnp.maximum(-primal_move / primal, -dual_move / dual).max()
        length = jnp.where(guesses, 1, _TO_BOUNDARY / jnp.maximum(steepest, _TO_BOUNDARY))
        new_primal, new_dual = primal + length * primal_move, dual + length * dual_move
        new_gap = (new_primal * new_dual).mean()
        aim = gap * (new_gap / gap) ** 3 - primal_move * dual_move
        moved = step + length * move, multipliers + length * dual_move[0]
        return aim, *moved, move, new_primal, new_dual, new_gap

    first = jnp.zeros_like(primal), at.step, at.guess, at.step, primal, dual, gap
    _, step, multipliers, move, primal, dual, gap = newton(newton(first))

    miss, length = beyond(step, multipliers), abs(step).max()
    allowed = give + eps**0.8 * length + eps
    holds = (miss <= allowed) & (~active | (miss >= -allowed))
    holds &= (multipliers >= 0) & (multipliers < elastic_price() / 2)
    right = holds.all() & (abs(move).max() <= 1e-3 * length + eps)
    guess = jnp.where(active, jnp.where(multipliers > 0, multipliers, 0), eps * (miss > allowed))
    guess = jnp.where(right | ~active, guess, jnp.minimum(guess, jnp.maximum(at.guess, 1)))

    finite = jnp.isfinite(gap + step.sum())
    solved = jnp.where(
        guesses, right, ~(finite & (gap > eps / 20 + eps**0.5 * (step @ hessian @ step)))
    )
    solved |= at.iterations + 1 >= _GUESSES + _MOST_ITERATIONS
    found = step, primal, dual.at[0].set(multipliers)
    step, primal, dual = select(jnp.where(guesses, right, finite), found, at[:3])
    # Where no step meets all rows, multipliers would take dozens of iterations to reach the price.
    creeps = (at.iterations == _GUESSES + 3) & (gap > 1e-2) & ~solved
    primal, dual = select(creeps, _cold(programme, at, elastic_price() / 2)[1:3], (primal, dual))
    guess = jnp.where(guesses, guess, jnp.where(dual[0] > primal[0], dual[0], 0))
    return Iterate(step, primal, dual, guess, jnp.where(solved, 0, at.iterations + 1))
