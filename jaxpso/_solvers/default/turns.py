"""The change from one turn to the next: its outcome is recorded, and a new descent may start."""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxpso._core import draws
from jaxpso._core.batching import select
from jaxpso._core.draws import Draws
from jaxpso._engine.requests import Best, SearchState
from jaxpso._problem import one_sided
from jaxpso._problem.flat import FlatProblem
from jaxpso._solvers.default import master
from jaxpso._solvers.default.explorers.explorer import HEAD_START, EndOfTurn, Explorer
from jaxpso._solvers.default.scheduler import DescentOutcome, Schedule, Scheduler
from jaxpso._solvers.default.starts import Anywhere, Counts, Offer, OuterApproximation, Start
from jaxpso._solvers.descent import giving_up
from jaxpso._solvers.descent import search as descent_search
from jaxpso._solvers.descent.frame import Frame
from jaxpso._solvers.descent.state import Descent, Phase
from jaxpso._solvers.incumbent import Quality
from jaxpso._solvers.sqp import limits
from jaxpso._solvers.sqp.margins import off_the_bounds

# A descent that ends with less violation than this counts as having ended at a feasible point.
_NEARLY_FEASIBLE = 1e-6
# The share of the descents that use a logarithmic scale for variables that span many decades.
_SHARE_BY_LOGARITHM = 0.5
# A descent is also charged for its computing time. Otherwise large descents, and very short ones,
# would take nearly all of it. The charge is in Jacobians, and is tuned. One Jacobian is charged for
# so many operations of the QP solver, or of the simplex method.
_QP_OPERATIONS_PER_JACOBIAN, _SIMPLEX_OPERATIONS_PER_JACOBIAN = 1e6, 1e7
# After the swarm's head start, every descent also pays this fixed charge.
_JACOBIANS_PER_DESCENT = 10
_BRANCH_OF_EXPLORERS = 1


class Activities(NamedTuple):
    """All that can have a turn, numbered in this order: explorers, their offers, and starts."""

    explorers: tuple[Explorer, ...]
    starts: tuple[Start, ...]

    @property
    def offering(self) -> list[Explorer]:
        """The explorers that offer starts."""
        return [explorer for explorer in self.explorers if explorer.descent_share > 0]

    @property
    def every(self) -> list[Explorer | Start]:
        """For each activity, the explorer that runs, or the source of the descent's start."""
        return [*self.explorers, *self.offering, *self.starts]

    @property
    def names(self) -> list[Any]:
        """For each activity, a name that identifies it in a search with other explorers too."""
        offers = [("from", explorer.name) for explorer in self.offering]
        return [*(explorer.name for explorer in self.explorers), *offers, *self.starts]

    @property
    def has_descents(self) -> bool:
        """Whether any activity is a descent."""
        return bool(self.offering or self.starts)

    @property
    def has_a_model(self) -> bool:
        """Whether an outer approximation is among the starts."""
        return any(map(_is_from_a_model, self.starts))

    def is_descent(self, schedule: Schedule) -> jax.Array:
        """Whether the current turn is a descent."""
        return schedule.activity >= len(self.explorers)

    def is_descent_from(self, schedule: Schedule, is_wanted: Callable[[Any], bool]) -> jax.Array:
        """Whether the turn is a descent whose source, an explorer or a `Start`, `is_wanted`."""
        numbers = [number for number, each in enumerate(self.every) if is_wanted(each)]
        return self.is_descent(schedule) & (schedule.activity == np.array(numbers, np.int32)).any()


def _is_from_a_model(start: Any) -> bool:
    return isinstance(start, OuterApproximation)


def end_turn(
    problem: FlatProblem,
    activities: Activities,
    scheduler: Scheduler,
    state: SearchState,
    best: Best,
) -> SearchState:
    """The state once the scheduler, the model and every explorer know how the turn has ended."""
    schedule: Schedule = state["schedule"]
    reached, was_descent = end_of(problem, state["descent"]), activities.is_descent(schedule)
    for explorer in activities.explorers:
        was_own = activities.is_descent_from(schedule, functools.partial(operator.is_, explorer))
        end = EndOfTurn(best, was_own, reached, draws.successor(schedule.key, _BRANCH_OF_EXPLORERS))
        state = explorer.end_turn(problem, state, end)
    if activities.has_a_model:
        end_for_the_model = reached._replace(
            violation=jnp.where(reached.violation < _NEARLY_FEASIBLE, 0, reached.violation)
        )
        state = state | {"model": master.after_turn(problem, state, was_descent, end_for_the_model)}

    shares = [
        *(explorer.current_share(problem, state) for explorer in activities.explorers),
        *(explorer.descent_share for explorer in activities.offering),
        *(start.share for start in activities.starts),
    ]
    outcome = _outcome(problem, activities, state, best)
    schedule = scheduler.end_turn(schedule, best, jnp.array(shares, float), was_descent, outcome)
    return state | {"schedule": schedule}


def _outcome(
    problem: FlatProblem, activities: Activities, state: SearchState, best: Best
) -> DescentOutcome:
    """What the scheduler is told of the state's descent."""
    descent, schedule = state["descent"], state["schedule"]
    own_problem, iterations = descent_search.own_problem(problem, state), descent.sqp.iterations
    qp_operations = iterations * float(limits.factorisation_work(problem))
    jacobians = qp_operations / _QP_OPERATIONS_PER_JACOBIAN
    jacobians += _JACOBIANS_PER_DESCENT * (best.evals >= HEAD_START)
    if activities.has_a_model:
        jacobians += state["model"].operations / _SIMPLEX_OPERATIONS_PER_JACOBIAN
    return DescentOutcome(
        objective=objective_if_feasible(end_of(problem, descent)),
        extra_cost=own_problem.box.size * jacobians,
        is_unfinished=iterations >= giving_up.most_iterations(own_problem),
        is_guided=activities.is_descent_from(schedule, lambda s: _is_from_a_model(s) and s.leads),
        is_independent=activities.is_descent_from(schedule, lambda s: isinstance(s, Anywhere)),
    )


def begin_turn(
    problem: FlatProblem,
    activities: Activities,
    scheduler: Scheduler,
    state: SearchState,
    best: Best,
) -> SearchState:
    """The state with the next turn. If that is a descent, the descent is started."""
    random, explorers = Draws(state["schedule"].key), len(activities.explorers)
    is_logarithmic = random.uniform() < _SHARE_BY_LOGARITHM if problem.box.wide else False
    frame = Frame(best.point, jnp.asarray(is_logarithmic))
    offers = _offers(problem, activities, frame, state, best, random)

    is_ready = [explorer.is_ready(state, best) for explorer in activities.explorers]
    is_ready += [offer.is_ready for offer in offers]
    size = activities.explorers[0].search.generation_size(problem)
    schedule = scheduler.begin_turn(state["schedule"], jnp.array(is_ready), explorers, size)
    state = state | {"schedule": schedule}
    if not offers:
        return state

    place = jnp.maximum(schedule.activity - explorers, 0)
    offer: Offer = jax.tree.map(lambda *each: jnp.array(each)[place], *offers)
    if not activities.has_a_model:
        new = _descent_from(problem, frame, offer)
    else:
        is_chosen = activities.is_descent_from(schedule, _is_from_a_model)
        model, proposal = master.proposed(problem, state["model"], best, random, is_chosen)
        point = jnp.where(is_chosen, frame.scaled(problem.box, proposal.point), offer.point)
        offer, state = offer._replace(point=point), state | {"model": model}
        new = _descent_from(problem, frame, offer, is_brief=is_chosen, owes_jacobian=True)
        is_in_vain = is_chosen & ~proposal.is_promising
        new["descent"] = select(is_in_vain, new["descent"].to(Phase.DONE), new["descent"])
    return state | select(activities.is_descent(schedule), new, {name: state[name] for name in new})


def _offers(
    problem: FlatProblem,
    activities: Activities,
    frame: Frame,
    state: SearchState,
    best: Best,
    random: Draws,
) -> list[Offer]:
    """A starting point for each kind of descent, on the frame's scales."""
    box, turns = problem.box, state["schedule"].turns[len(activities.explorers) :]
    offers = [explorer.offer(problem, state, best) for explorer in activities.offering]
    offers = [offer._replace(point=frame.scaled(box, offer.point)) for offer in offers]
    scaled_box = frame.scaled_box(box)
    scaled_best = best._replace(point=frame.scaled(box, best.point))
    for place, start in enumerate(activities.starts, len(offers)):
        counts = Counts(every=turns.sum(), own=turns[place])
        offers.append(start.offer(scaled_box, scaled_best, counts, random))
    return offers


def _descent_from(problem: FlatProblem, frame: Frame, offer: Offer, **options: Any) -> SearchState:
    """The parts of the state for a descent from an offer's point, brought into the box."""
    box = frame.scaled_box(problem.box)
    point = box.snap(jnp.clip(offer.point, box.lower, box.upper)[:, None])[:, 0]
    frame = frame._replace(start=off_the_bounds(box, point))
    return descent_search.started(problem, frame, trust_radius=offer.trust_radius, **options)


def end_of(problem: FlatProblem, descent: Descent) -> Quality:
    """The quality of a descent's iterate; the worst if it has none."""
    violation = jnp.maximum(one_sided.residuals(problem, descent.sqp.values), 0).sum()
    return select(descent.has_started, Quality(violation, descent.sqp.objective), Quality.worst())


def objective_if_feasible(end: Quality) -> jax.Array:
    """A descent's final objective; infinite if it ended far from feasible."""
    return jnp.where(end.violation < _NEARLY_FEASIBLE, end.objective, jnp.inf)
