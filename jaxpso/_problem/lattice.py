"""A concrete box's different points, in NumPy: how many there are, all of them, and nearby ones.

A box is finite if no real variable has room to move.
"""

import itertools
import math

import numpy as np

from jaxpso._problem.box import Box

# A longer permutation has more orders than any budget.
_LONGEST_COUNTED = 20


def count_points(box: Box) -> float:
    """Return how many different points a concrete box has; infinite if they cannot be listed."""
    widths = np.asarray(box.upper, float) - np.asarray(box.lower, float)
    if widths[~box.integer].any():
        return math.inf
    orders = [math.factorial(min(len(span), _LONGEST_COUNTED)) for span in box.places.permutations]
    values = (widths[~box.mask(box.places.permuted)] + 1).tolist()
    return math.prod([*values, *orders], start=1.0)


def list_points(box: Box) -> np.ndarray:
    """Return every point of a finite box, as rows."""
    lower, upper = np.asarray(box.lower, float), np.asarray(box.upper, float)
    alone, spans = np.flatnonzero(~box.mask(box.places.permuted)), box.places.permutations
    values = [[(lower[k] + step,) for step in range(int(upper[k] - lower[k]) + 1)] for k in alone]
    orders = [list(itertools.permutations(range(len(span)))) for span in spans]
    rows = np.array([sum(parts, ()) for parts in itertools.product(*values, *orders)], float)
    return rows[:, np.argsort([*alone, *box.places.permuted])]


def rank_permutations(box: Box, rows: np.ndarray) -> np.ndarray:
    """Return the same rows, with each permutation's keys replaced by their ranks."""
    ranked = rows.copy()
    for span in box.places.permutations:
        own = slice(span.start, span.stop)
        ranked[:, own] = rows[:, own].argsort(axis=1, kind="stable").argsort(axis=1)
    return ranked


def perturb(box: Box, rows: np.ndarray, reach: float, random: np.random.Generator) -> np.ndarray:
    """Return a random point near each row.

    `reach`, up to one, is the share of the variables that change, and of their ranges.
    """
    widths = np.where(box.open, box.sizes(rows), box.upper - box.lower)
    is_changed = random.random(rows.shape) < reach
    is_changed[np.arange(len(rows)), random.integers(box.size, size=len(rows))] = True
    steps = (reach * widths + 1.5 * box.integer) * random.uniform(-1, 1, rows.shape)
    moved = rank_permutations(box, rows + is_changed * steps)
    moved = np.clip(np.where(box.integer, np.round(moved), moved), box.lower, box.upper)
    return moved.astype(box.lower.dtype)
