"""The trust-region method: from all the calls so far, the next points to evaluate.

Each iteration judges the last step, fits models at the descent's best point, and minimises them.
After a step that has failed, or with none to take, it evaluates a *geometry point* if the models
are too uncertain. A descent ends when its region has shrunk away, and another then begins.
"""

import numpy as np

from jaxpso._solvers.models.iteration import Iteration
from jaxpso._solvers.models.state import MOST_RADIUS, NO_ROW, Known, Region

# The ratios of actual to predicted gain above which a step is acceptable, and is good (Powell's).
_ACCEPTABLE, _GOOD = 0.1, 0.7

# The rest are tuned on CEC 2006. The factors on the radius where the models promise nothing:
_SHRINKING_IF_UNCERTAIN, _SHRINKING_IF_CERTAIN = 0.3, 0.1
# A descent whose steps are shorter than the first number gives up, unless its predicted gain times
# the second would improve on the best value by the third, as a share of that value.
_LENGTH_TO_JUDGE, _GAINS_TO_CATCH_UP, _LEAST_IMPROVEMENT = 0.05, 10, 1e-6
# A start far from all points is the farthest of this many random candidates. A start near the best
# point adds normal noise to it, with a standard deviation between these two.
_CANDIDATES_FOR_A_START, _LEAST_NOISE, _MOST_NOISE = 10, 0.05, 0.4
# Each round of steps along the axes is this multiple of the round before.
_NEXT_ROUND_OF_AXES = -0.7
_LEAST_ROUNDINGS_IN_A_RADIUS = 4


def plan(
    known: Known, region: Region, count: int, random: np.random.Generator
) -> tuple[np.ndarray, Region]:
    """`count` points to evaluate next, as rows, and the state that waits for their values."""
    variables, valid = known.points.shape[1], np.flatnonzero(known.is_valid)
    own = valid[valid >= region.first]
    # A linear model needs `variables + 1` points. With several workers, one fewer will do, so that
    # a whole round is not spent on that last point.
    can_fit = len(np.unique(known.points[valid], axis=0)) > max(variables - (count > 1), 1)
    if can_fit and len(own):
        points, region = _descend(known, *_judge(known, region, own), count, random)
    elif can_fit:
        points = _choose_starts(known, region, count, random)
    elif known.has_x0 and len(valid):
        points = _sample_axes(known, region.radius, count)
    else:
        points = random.random((count, variables))
    return points, region._replace(newest=len(known.points))


def _judge(known: Known, region: Region, own: np.ndarray) -> tuple[Region, bool]:
    """Return the region with its new centre and radius, and whether its last step has failed."""
    if region.centre == NO_ROW:
        return region._replace(centre=known.best_among(own)), False
    # An older point may win under a new penalty, but a return to it could make the descent cycle.
    rows = np.array([region.centre, *own[own >= region.newest]])
    merits = region.merits(known.constraints, known.values[rows])
    centre = int(rows[merits.argmin()])
    if not region.predicted:
        return region._replace(centre=centre), False

    ratio, radius = (merits[0] - merits.min()) / region.predicted, region.radius
    length = abs(known.points[centre] - known.points[region.centre]).max()
    if ratio > _GOOD:
        radius = min(max(radius / 2, 2 * length), MOST_RADIUS)
    elif ratio > _ACCEPTABLE:
        radius = max(radius / 2, min(length, radius))
    else:
        radius = max(region.length / 2, radius * _SHRINKING_IF_CERTAIN)
    return region._replace(centre=centre, radius=radius, predicted=0.0), ratio <= _ACCEPTABLE


def _descend(
    known: Known, region: Region, has_failed: bool, count: int, random: np.random.Generator
) -> tuple[np.ndarray, Region]:
    """Return the descent's next points; or if it has ended, the starts of another."""
    sizes = known.sizes(known.points[region.centre])
    least_radius = max(
        known.epsilon**0.5 * min(sizes.min(), 1),
        _LEAST_ROUNDINGS_IN_A_RADIUS * known.epsilon * sizes.max(),
    )
    while region.radius > least_radius:
        iteration = Iteration(known, region, random)
        region = iteration.region
        if _is_hopeless(known, iteration):
            break
        is_stuck = has_failed or not iteration.gain
        if is_stuck and iteration.is_uncertain():
            radius = region.radius * (1 if iteration.gain else _SHRINKING_IF_UNCERTAIN)
            return iteration.geometry_points(count), region._replace(radius=radius)
        if iteration.gain:
            region = region._replace(predicted=iteration.gain, length=iteration.length)
            return iteration.trial_points(count), region
        region = region._replace(radius=region.radius * _SHRINKING_IF_CERTAIN)
    return _plan_after_descent(known, region, count, random)


def _plan_after_descent(
    known: Known, region: Region, count: int, random: np.random.Generator
) -> tuple[np.ndarray, Region]:
    """Return the starts of another descent.

    The best point is first tried on any bounds next to it.
    """
    region = Region.at_start(len(region.scales), False, len(known.points), region.ended + 1)
    points = _choose_starts(known, region, count, random)
    on_bounds = known.onto_bounds(known.best_point)
    if (known.points != on_bounds).any(axis=1).all():
        points[0], region = on_bounds, region._replace(first=region.first + 1)
    return points, region


def _is_hopeless(known: Known, iteration: Iteration) -> bool:
    """Whether the descent has nearly ended, and at no better a point than an earlier one."""
    region, best = iteration.region, known.to_beat
    if best is None or iteration.length >= min(_LENGTH_TO_JUDGE, region.radius / 2):
        return False
    (merit,) = region.merits(known.constraints, known.values[[region.centre]])
    hope, needed = merit - _GAINS_TO_CATCH_UP * iteration.gain, _LEAST_IMPROVEMENT * abs(best[0])
    return bool((known.constraints.residuals(best) <= 0).all() and hope >= best[0] - needed)


def _sample_axes(known: Known, radius: float, count: int) -> np.ndarray:
    """Steps from the best point along one axis after another."""
    centre = known.best_point
    rounds, axes = np.divmod(len(known.points) - 1 + np.arange(count), len(centre))
    steps = radius * np.eye(len(centre))[axes] * _NEXT_ROUND_OF_AXES ** rounds[:, None]
    is_outside = (centre + steps >= known.upper) | (centre + steps <= known.lower)
    return centre + np.where(is_outside, -steps / 2, steps)


def _choose_starts(
    known: Known, region: Region, count: int, random: np.random.Generator
) -> np.ndarray:
    """Points from which a new descent may begin: in turn far from all others, and near the best."""
    variables = known.points.shape[1]
    if region.ended % 2:
        candidates = random.random((count, _CANDIDATES_FOR_A_START, variables))
        distances = [np.linalg.norm(each[:, None] - known.points, axis=2) for each in candidates]
        return candidates[np.arange(count), np.min(distances, axis=2).argmax(axis=1)]
    best = known.best_point
    noise = random.normal(size=(count, variables))
    noise *= random.uniform(_LEAST_NOISE, _MOST_NOISE, (count, 1))
    # Reflected at the bounds, where clipping would give the same corner again and again.
    is_outside = (best + noise > known.upper) | (best + noise < known.lower)
    return best + np.clip(np.where(is_outside, -noise, noise), *known.room_around(best))
