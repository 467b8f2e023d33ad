"""Sequential quadratic programming, one request at a time.

A descent asks for the values at its `trial` (`line_search.judge` is told them), then for the
Jacobian if it moved there (`hessian.learn`), and then solves a quadratic programme for its next
trial (`plan`).
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._base.batching import select
from jaxpso._base.kernels import in_full_precision
from jaxpso._local import leap
from jaxpso._local.descent import (
    Descent,
    Need,
    Phase,
    all_integer,
    choose,
    eps,
    interior,
    least_gain,
    limits,
    margins,
    merit_noise,
    new_line,
    sides,
)
from jaxpso._local.hessian import rescaled
from jaxpso._local.neighbours import next_neighbour
from jaxpso._local.qp import Programme, elastic_price, go_on
from jaxpso._local.stalls import after_stall
from jaxpso._problem.flat import FlatProblem
from jaxpso._search import Best

_MOST_VARIABLES = 1000


def work(problem: FlatProblem) -> int:
    """Roughly the operations of one factorisation in a step's quadratic programme."""
    size, (inequalities, equalities) = problem.box.size, problem.counts
    return size**2 * (size // 3 + inequalities + 2 * equalities)


def too_large(problem: FlatProblem) -> str | None:
    """Why a problem is beyond dense refinement, if it is. The measure is one factorisation."""
    size, (inequalities, equalities) = problem.box.size, problem.counts
    if size <= _MOST_VARIABLES and size**2 * (inequalities + 2 * equalities) <= _MOST_VARIABLES**3:
        return None
    return (
        f"{size} variables with {inequalities + equalities} constraints are beyond dense"
        f" refinement, whose limit is {_MOST_VARIABLES} variables, or fewer with over"
        f" {_MOST_VARIABLES} constraints"
    )


@in_full_precision
def plan(problem: FlatProblem, descent: Descent, best: Best, in_ticks: bool = False) -> Descent:
    """Choose the next trial, or what to do about a stall, or finish."""
    box, wanted, before = problem.box, descent.need == Need.PLAN.value, descent
    descent = rescaled(problem, descent)
    hops, hop = descent.phase == Phase.NEIGHBOUR.value, jnp.zeros(box.size)
    finished = hops
    if box.integers:
        integers = np.array(box.integers)
        # Where there are continuous variables too, a neighbour costs a quadratic programme.
        ample = 40_000 if all_integer(problem) else 4_000
        # Another leap is a better use of evaluations than all the neighbours of a poor one.
        most = jnp.where(descent.leapt & (descent.values[0] > best.objective), 500, ample)
        stop = jnp.where(hops, jnp.minimum(descent.last_neighbour, most), 0)
        room = (descent.point - box.lower)[integers], (box.upper - descent.point)[integers]
        neighbour, change = next_neighbour(descent.neighbour, stop, *room)
        hop, finished = hop.at[integers].set(change * hops), hops & (neighbour >= stop)
        descent = descent._replace(neighbour=neighbour)
    steps = (descent.phase == Phase.LINE.value) | (descent.phase == Phase.CORRECTION.value)
    solves = (steps | hops) & ~finished
    stepped = select(
        solves, _newton_step(problem, descent, hop, wanted & solves, in_ticks), descent
    )
    stalled = ~hops & ((stepped.phase >= Phase.STALLED.value) & ~descent.leaps)
    planned = select(stalled, after_stall(problem, stepped, best), stepped)
    hopeless = steps & ~descent.leaps & _is_hopeless(problem, descent, stepped, best)
    planned = select(hopeless, stepped.at(Need.PLAN, Phase.NEIGHBOUR), planned)
    finished |= (planned.phase == Phase.NEIGHBOUR.value) & (not box.integers)
    # A descent that holds the run's best is worth more patience.
    leads = (best.violation == 0) & (descent.values[0] <= best.objective)
    finished |= descent.steps >= most_steps(problem) * jnp.where(leads, 4, 1)
    planned = planned.at(choose(finished, Need.NOTHING, planned.need), steps=descent.steps + ~hops)
    # A programme that was interrupted is set up again in the next tick, and goes on.
    interrupted = before._replace(programme=stepped.programme)
    return select(stepped.programme.iterations == 0, planned, interrupted) if in_ticks else planned


def most_steps(problem: FlatProblem) -> int:
    """How many steps a descent may take, unless it holds the run's best."""
    return 100 + 10 * problem.box.size


def _is_hopeless(problem: FlatProblem, old: Descent, new: Descent, best: Best) -> jax.Array:
    """Whether at the pace of its last two steps a descent could never catch the run's best."""
    pace, gap = jnp.maximum(abs(old.line.gain), abs(new.line.gain)), old.values[0] - best.objective
    return (old.steps > 2) & (best.violation == 0) & (pace * most_steps(problem) < gap)


def _newton_step(
    problem: FlatProblem, descent: Descent, hop: jax.Array, wanted: jax.Array, in_ticks: bool
) -> Descent:
    """The descent with its model's best trial, once the integers have moved by `hop`."""
    box, unit, scale, line = problem.box, descent.unit, descent.scale, descent.line
    corrects, hops = (descent.phase == p.value for p in (Phase.CORRECTION, Phase.NEIGHBOUR))
    moves = (box.upper > box.lower) & (~box.integer | descent.leaps)
    normals, margin = sides(problem, descent.jacobian), margins(problem, descent)
    beyond = sides(problem, descent.values) - limits(problem)
    offsets = scale * (beyond + margin + normals @ hop + jnp.where(corrects, line.error, 0))
    rows, slope = scale[:, None] * normals * unit * moves, descent.jacobian[0] * unit * moves
    hessian, excess = descent.hessian * jnp.where(descent.leaps, 1e-4, 1), jnp.maximum(offsets, 0)

    # The programme's objective is scaled to the forces that it has to balance.
    force = jnp.diagonal(hessian).max() * jnp.clip(excess.max(initial=0), eps(), 1)
    force = jnp.maximum(abs(slope).max(), jnp.minimum(force, descent.origin[1]))
    radius, bounds = jnp.where(hops, 1, descent.radius), interior(box, descent.point)
    radius = jnp.where(descent.leaps, jnp.where(box.integer, jnp.fmax(radius, 1 / unit), 1), radius)
    rooms = [(bound - descent.point) / unit for bound in bounds]
    lower, upper = (
        jnp.where(moves, jnp.clip(room, -radius, radius), end)
        for room, end in zip(rooms, (-1, 1), strict=True)
    )
    pull = (
        descent.multipliers / (scale * force),
        jnp.maximum(0.1 * scale * margin, eps()),
    )
    programme = Programme(hessian / force, slope / force, rows, offsets, lower, upper, *pull)
    found, reached = go_on(programme, descent.programme, wanted & moves.any(), in_ticks)
    descent, wanted = descent._replace(programme=reached), wanted & (reached.iterations == 0)
    step = found.step * moves
    trial = descent.point + hop + step * unit
    for bound, room, push in zip(bounds, rooms, (found.at_lower, found.at_upper), strict=True):
        # An interior-point method only nears a bound. Where that pushes back, go all the way.
        gap = abs(step - room)
        lands = (gap < eps() ** 0.75) & (push * force > gap * jnp.diagonal(hessian))
        trial = jnp.where(lands & moves, bound, trial)
    multipliers = found.multipliers * scale * force
    if box.integers:
        rounded = leap.rounded(problem, descent, trial, multipliers, wanted & descent.leaps)
        trial = jnp.where(descent.leaps, rounded, trial)
    trial = jnp.clip(trial, *bounds)

    # A little above the multipliers: at them, a step back to feasibility gains nothing in merit.
    weights = jnp.maximum(1.1 * multipliers, (descent.weights + 1.1 * multipliers) / 2)
    relief = excess - jnp.maximum(offsets + rows @ step, 0)
    gain = weights / scale @ relief - slope @ step
    predicted = gain - step @ hessian @ step / 2
    least, noise = least_gain(problem, descent), merit_noise(problem, descent)
    # Sides that pinch cannot both be relieved of their margins.
    least, noisy = jnp.maximum(least, noise / 100), noise > 10 * least
    least += weights @ jnp.where(beyond > -margin / 2, margin, 0) * ~noisy
    blocked = relief.sum() < excess.sum() / 100
    converged = ((beyond <= 0).all() | blocked) & ~(predicted > least)
    converged |= blocked & (predicted < eps() ** 0.45 * (weights / scale @ excess))
    converged |= (trial == descent.point).all() | (
        descent.idle > jnp.where(noisy, 3 + box.size // 2, 1)
    )

    # Multipliers near the elastic price mean an infeasible programme. Only when steps keep failing
    # is that for want of the constraints' curvature, which is to be forgotten once they fall again.
    sound = (found.multipliers.max(initial=0) < elastic_price() / 2) | (descent.radius < 0.02)
    before, now = ((each / scale).max(initial=0) for each in (descent.multipliers, multipliers))
    whole = trial - descent.point
    stepped = descent.at(
        Need.VALUES,
        choose(descent.leaps, Phase.START, choose(converged, Phase.STALLED, Phase.LINE)),
        trial=trial,
        multipliers=jnp.where(sound, multipliers, 0),
        renew=before > 1e4 * (now + descent.origin[1]),
        weights=weights,
        prices=weights,
        line=new_line(whole, gain, line.error),
        leaps=False,
        leapt=descent.leapt | descent.leaps,
    )
    # A correction larger than its step means that the step was simply too long.
    bend = whole - line.step
    bends = abs(bend / unit).max() < abs(line.step / unit).max()
    bent = descent._replace(trial=trial, line=line._replace(bend=bend, length=jnp.ones(())))
    corrected = select(bends, bent, descent).at(Need.VALUES, Phase.LINE)
    # A neighbour's weights must not outlive it. It also pays for breaking a constraint that the
    # linear model had thought safe, whose weight may be zero.
    hopped = descent.at(Need.VALUES, trial=trial, prices=weights + 3 * scale * descent.origin[1])
    return select(hops, hopped, select(corrects, corrected, stepped))
