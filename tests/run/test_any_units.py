"""Derivatives of minima whose variables, objective and constraints have any origin and any units.

Each problem is built round a planted minimum, which moves with one parameter. Its derivative then
follows from the linear system of the optimality conditions, which NumPy solves in plain units.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpso

VARIABLES, INEQUALITIES, CASES = 5, 3, 400


class Case(NamedTuple):
    """A convex problem in plain units, with the units in which it is to be posed."""

    minimum: np.ndarray
    hessian: np.ndarray
    normals: np.ndarray  # Of the inequalities, and then of one equality.
    slacks: np.ndarray
    multipliers: np.ndarray
    tilt: np.ndarray
    shift: np.ndarray
    kink: float  # The weight of an absolute value that holds the first variable.
    scales: np.ndarray  # Of the variables, the objective and the constraints.
    origins: np.ndarray  # Of the same, in plain units. A constraint's is on both of its sides.
    hidden: float  # A constant that is added and taken away again inside the functions.


def draw_case(random, has_kink):
    def decades(least, most, size=None):
        return 10 ** random.uniform(least, most, size)

    root = random.normal(size=(VARIABLES, VARIABLES))
    is_active = np.append(random.uniform(size=INEQUALITIES) < 0.4, True)
    is_active[0] &= not has_kink
    count = VARIABLES + 1 + len(is_active)
    return Case(
        minimum=random.uniform(-1, 1, VARIABLES) * (random.uniform() < 0.8),
        hessian=root @ root.T / VARIABLES + 0.1 * np.eye(VARIABLES),
        normals=random.normal(size=(len(is_active), VARIABLES)),
        slacks=decades(-2, 0, len(is_active)) * ~is_active,
        multipliers=decades(-2, 0, len(is_active)) * is_active,
        tilt=random.normal(size=VARIABLES),
        shift=random.normal(size=len(is_active)),
        kink=decades(-5, 0) * has_kink,
        scales=decades(-6, 6, count),
        origins=decades(-6, 6, count) * random.choice([-1, 0, 1], count),
        hidden=decades(-6, 6),
    )


def pose(case, parameter):
    scales, origins = (jnp.split(each, [VARIABLES, VARIABLES + 1]) for each in case[8:10])

    def evaluate(x):
        away = (x / scales[0] - origins[0] + case.hidden) - (case.minimum + case.hidden)
        slope = parameter * case.tilt - case.multipliers @ case.normals
        cost = slope @ away + away @ case.hessian @ away / 2 + (away**4).sum() / 10
        cost += case.kink * (abs(away[0]) + 0.3 * away[0])
        rows = case.normals @ away - case.slacks + parameter * case.shift
        rows += (jnp.arange(len(rows)) < INEQUALITIES) * (away @ away) / 10
        rows = scales[2] * (rows + origins[2]) - scales[2] * origins[2]
        return jaxpso.Evaluation(scales[1][0] * (cost + origins[1][0]), rows[:-1], rows[-1])

    return jaxpso.Problem(evaluate, scales[0] * (origins[0] - 3), scales[0] * (origins[0] + 3))


def find_slopes(case):
    """The derivatives of the variables and of the least value, in plain units."""
    is_active = case.multipliers > 0
    rows, shift = case.normals[is_active], case.shift[is_active]
    if case.kink:
        rows, shift = np.vstack([rows, np.eye(VARIABLES)[0]]), np.append(shift, 0)
    hessian = case.hessian + case.multipliers[:-1].sum() / 5 * np.eye(VARIABLES)
    matrix = np.block([[hessian, rows.T], [rows, np.zeros((len(rows), len(rows)))]])
    move = np.linalg.solve(matrix, -np.append(case.tilt, shift))[:VARIABLES]
    return np.append(move, case.multipliers @ case.shift)


@functools.cache
def compile_slopes(name):
    def solution(parameter, case):
        problem, options = pose(case, parameter), {"max_evals": 3000}
        result = jaxpso.solve(problem, getattr(jaxpso, name)(), key=jax.random.key(0), **options)
        plain = jnp.append(result.x, result.fun) / case.scales[: VARIABLES + 1]
        miss = abs(plain[:-1] - case.origins[:VARIABLES] - case.minimum).max()
        return plain, (jaxpso.optimality(problem, result), result.feasible & (miss < 1e-3))

    return jax.jit(jax.vmap(jax.jacfwd(solution, has_aux=True), (None, 0)))


def measure(name, has_kink, seed=0):
    """Each case's largest error, as a share of its largest derivative; its reason; and whether its
    run has found the minimum.
    """
    random = np.random.default_rng(seed)
    cases = [draw_case(random, has_kink) for _ in range(CASES)]
    found, (conditions, is_found) = compile_slopes(name)(
        0.0, jax.tree.map(lambda *a: np.array(a), *cases)
    )
    expected = np.array(list(map(find_slopes, cases)))
    errors = abs(found - expected).max(axis=1) / abs(expected).max(axis=1)
    return errors, conditions.reason, np.asarray(is_found)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["hybrid", "sqp"])
def test_a_regular_minimum_has_its_derivative(name):
    errors, reasons, is_found = measure(name, has_kink=False)
    assert set(reasons[is_found]) == {"converged"} and errors[is_found].max() < 1e-3
    assert is_found.mean() > 0.99


@pytest.mark.slow
@pytest.mark.parametrize("name", ["hybrid", "sqp"])
def test_a_kink_gives_no_wrong_number(name):
    errors, reasons, _ = measure(name, has_kink=True)
    assert not (errors > 1e-3).any() and (reasons == "kink").mean() > 0.9
