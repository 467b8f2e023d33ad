"""The default solver's outer approximation: cuts from each descent, and starts from their model."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._core.batching import select
from jaxpso._core.draws import Draws
from jaxpso._core.kernels import in_full_precision
from jaxpso._engine.requests import Best, SearchState
from jaxpso._problem import one_sided
from jaxpso._problem.flat import FlatProblem
from jaxpso._solvers.descent.frame import moved
from jaxpso._solvers.descent.state import Descent
from jaxpso._solvers.incumbent import Quality
from jaxpso._solvers.integers import cuts, outer_approximation
from jaxpso._solvers.integers.cuts import Cuts, Linearisation
from jaxpso._solvers.integers.outer_approximation import Proposal


class Model(NamedTuple):
    """The state of the outer approximation.

    Attributes:
        pool: the cuts.
        best: the quality of the best descent so far.
        operations: the work of the master problem that chose this turn's start, if one did.
    """

    pool: Cuts
    best: Quality
    operations: jax.Array


def no_model(problem: FlatProblem) -> Model:
    """The model before any descent."""
    return Model(cuts.no_cuts(problem), Quality.worst(), jnp.zeros(()))


def proposed(
    problem: FlatProblem, model: Model, best: Best, random: Draws, is_wanted: jax.Array
) -> tuple[Model, Proposal]:
    """A starting point if one `is_wanted`, and the model that remembers having proposed it."""
    proposal = outer_approximation.propose(problem, model.pool, best, random, is_wanted)
    whole_numbers = jnp.round(proposal.point[np.array(problem.box.integers)])
    is_tried = is_wanted & proposal.is_promising
    pool = select(is_tried, cuts.with_assignment(model.pool, whole_numbers), model.pool)
    return model._replace(pool=pool, operations=proposal.operations), proposal


@in_full_precision
def after_turn(
    problem: FlatProblem, state: SearchState, was_descent: jax.Array, end: Quality
) -> Model:
    """The model after a turn. If that `was_descent`, `end` is the quality of its last iterate."""
    model: Model = state["model"]
    new = _linearisation(problem, state)
    is_best = end.clearly_beats(model.best)
    pool = cuts.with_linearisation(problem, model.pool, new, is_best)
    learnt = model._replace(pool=pool, best=select(is_best, end, model.best))
    return select(was_descent & jnp.isfinite(new.values[0]), learnt, model)


def _linearisation(problem: FlatProblem, state: SearchState) -> Linearisation:
    """The descent's last Jacobian, in the problem's own coordinates."""
    box = problem.box
    descent: Descent = state["descent"]
    (point, values), jacobian = descent.integers.linearised, descent.sqp.jacobian
    if frame := state.get("frame"):
        jacobian /= frame.derivatives(box, point)
        jacobian = jnp.zeros((len(values), box.size)).at[:, moved(box)].set(jacobian)
        point = frame.point(box, point)
    # An equality is relaxed to the side that its multiplier shows, or else to the violated side.
    weights = one_sided.lagrangian_weights(problem, descent.sqp.multipliers)
    is_equality = np.arange(len(values)) > problem.counts[0]
    is_lower_side = is_equality & (jnp.where(weights != 0, weights, values) < 0)
    return Linearisation(point, values, jacobian, jnp.where(is_lower_side, -1.0, 1.0))
